import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { examineShares } from '../../protocol/audit/share-audit.ts'
import { Scene } from '../support/audit-scene.ts'
import { rotShare } from '../support/peer-disks.ts'

const code = { k: 1, n: 2 }
const namesOf = (network, failed) => failed.map(({ peer }) => network.peer(peer).name).sort()

test("the owner's audit, a member's and the auditor's name each key server that cannot prove its share", async () => {
  await using scene = await Scene.start(
    { storage: 3, keyservers: 5, auditors: 1 },
    { code: { k: 1, n: 3 }, threshold: { t: 3, m: 5 }, heal: 'off' },
  )
  const { network, vault } = scene
  const reader = network.client()
  await vault.share(reader.user, 'reader')
  const shared = await reader.vault('files')
  rotShare(network.peer('key-1'))
  await network.stop('key-2')
  rmSync(join(network.peer('key-2').dir, 'keyserver.db'))
  await network.start('key-2')
  {
    using seen = scene.record()
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.to === network.peer('key-3').id && call.method === 'keys.prove') answer.reply.proof[40] ^= 1
      return answer
    })
    for (const one of [vault, shared]) {
      const { failed } = await one.audit()
      assert.deepEqual(namesOf(network, failed), ['key-1', 'key-2', 'key-3'])
      assert.ok(failed.every(({ share, segment }) => share && segment === null))
    }
    const auditor = network.peer('auditor-1')
    network.aheadMs += network.timings.auditEveryMs
    await scene.round(auditor)
    const logged = auditor.events.filter(({ event }) => event === 'a key server failed an audit')
    assert.deepEqual(namesOf(network, logged), ['key-1', 'key-2', 'key-3'])
    assert.deepEqual(seen.of('keys.share'), [])
  }
  assert.equal((await vault.repair()).unrepaired.filter(({ share }) => share).length, 2)
  await vault.reshare()
  assert.deepEqual((await vault.audit()).failed, [])
})

test('a key server without the proof is unchecked for the auditor, and a member checks its decryption share', async () => {
  await using scene = await Scene.start({ storage: 2, auditors: 1 }, { code, heal: 'off' })
  const { network, vault } = scene
  const error = { kind: 'invalid', message: 'this peer has no method keys.prove; it may need an upgrade' }
  using _ = network.intercept((call, next) => (call.method === 'keys.prove' ? { error } : next()))
  assert.deepEqual((await vault.audit()).failed, [])
  rotShare(network.peer('key-1'))
  assert.deepEqual(namesOf(network, (await vault.audit()).failed), ['key-1'])
  const verdicts = await examineShares(network.peer('auditor-1').place, scene.open.log.state)
  assert.deepEqual([...new Set(verdicts.values().map(({ status }) => status))], ['unchecked'])
})

test('a key server that is away is unreachable, and has not failed', async () => {
  await using scene = await Scene.start({ storage: 2 }, { code })
  await scene.network.stop('key-1')
  const { failed, unreachable } = await scene.vault.audit()
  assert.deepEqual([failed, unreachable], [[], [scene.network.peer('key-1').id]])
})
