import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { meter, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('checkpoints')
const shared = random(5000)
let network, owner, vault

before(async () => {
  network = await LocalNetwork.start({ storage: 2, keyservers: 2 })
  owner = network.client()
  vault = await owner.createVault('long', { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 } })
  const { content } = await vault.put('shared', shared)
  await vault.reshare({ replace: vault.info.keyServers })
  for (let i = 0; i < 260; i++) await (i % 7 === 6 ? vault.delete(`f${i % 20}`) : vault.link(`f${i % 20}`, content))
  await vault.settle()
})
after(() => network[Symbol.asyncDispose]())

/** Opens the vault on an empty index, and counts the entries that it took. */
async function newDevice() {
  const client = network.client({ like: owner })
  let entries = 0
  using _ = network.intercept(async (call, next) => {
    const answer = await next()
    if (call.from === client.device) entries += answer.reply?.entries?.length ?? 0
    return answer
  })
  const opened = await client.vault('long')
  assert.deepEqual(await Array.fromAsync(opened.listVersions()), await Array.fromAsync(vault.listVersions()))
  return { opened, entries, warnings: client.warnings }
}

test('a new device starts from the checkpoint, after a change of key servers and of epoch too', async () => {
  await vault.reshare({ replace: vault.info.keyServers })
  await vault.put('after', 'the checkpoint')
  const { opened, entries, warnings } = await newDevice()
  assert.deepEqual(warnings, [])
  assert.ok(entries < 60, `${entries} entries were read`)
  same(await opened.get('f1'), shared)
  using seen = meter(network)
  await opened.put('again', shared)
  assert.equal(seen.sent, 0)
})

test("a key server cannot pass off another entry, or other key servers, as the checkpoint's", async () => {
  for (const lie of [
    (state) => ({ ...state, checkpointSeq: state.checkpointSeq - 1 }),
    (state) => ({ ...state, handovers: [] }),
  ]) {
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.method === 'log.checkpoint') answer.reply.latest.state = lie(answer.reply.latest.state)
      return answer
    })
    const { entries, warnings } = await newDevice()
    assert.ok(entries > 260)
    assert.match(warnings[0].message, /checkpoint is of no use/)
  }
})

test('prune keeps the snapshot, and rekey replaces it', async () => {
  await vault.prune()
  assert.deepEqual((await newDevice()).warnings, [])
  const { epoch } = await vault.rekey()
  assert.deepEqual(
    vault.locate(vault.open.catalog.profile.snapshot).map((segment) => segment.epoch),
    [epoch],
  )
  assert.deepEqual((await newDevice()).warnings, [])
})
