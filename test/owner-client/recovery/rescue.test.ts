import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { parseBefore } from '../../../cli/commands/vault/rescue.ts'
import { recoveryCodeOf } from '../../../crypto/recovery/code.ts'
import { call } from '../../../network/rpc.ts'
import { announce } from '../../../owner-client/tasks/announce.ts'
import { codewordMethods, keyMethods } from '../../../protocol/keys/protocol.ts'
import { addressOf } from '../../../protocol/log/protocol.ts'
import { proveRootKey } from '../../../protocol/recovery/protocol.ts'
import { eventually } from '../../support/devnet.ts'
import { LocalNetwork } from '../../support/local-network.ts'
import { advice, dayMs, random, Theft } from './theft.ts'

// test/slow/rescue.slow.ts has the other ways to spoil a vault.

let network

before(async () => {
  network = await LocalNetwork.start({ storage: 2, keyservers: 2 })
})
after(() => network[Symbol.asyncDispose]())

async function restartPeers() {
  for (const { name } of network.peers) await network.stop(name).then(() => network.start(name))
}

test('a thief cannot destroy the keys: a reshare elsewhere with junk for them is undone on the sixth day', async () => {
  const theft = await (await Theft.begin(network)).steal()
  await theft.reshare({ earlier: [{ epoch: 1, key: random(32) }], avoid: theft.vault.info.keyServers })
  await assert.rejects(theft.newDevice().vault('v'), { kind: 'damaged', message: advice })
  network.aheadMs += 6.9 * dayMs
  await announce(theft.open)
  assert.equal((await theft.rescue()).lostVersions, 0)
  await (await theft.check()).put('after', 'the rescue')
})

test('an index that a thief garbled is undone, also on a device that had read it', async () => {
  const theft = await (await Theft.begin(network)).steal()
  const [junk] = (await theft.vault.put('a', 'ransom note')).content
  const ranges = [{ offset: 0, to: { ...junk, length: 2000 } }]
  const relocations = theft.written.map(({ content }) => ({ from: content[0].segment, ranges }))
  const profile = { name: 'gone', contentKey: random(32) }
  await theft.garble({ relocations, profile }, { type: 'refer', segments: [junk.segment] })
  await theft.bar()
  const spoiled = await theft.owner.vault('gone')
  await assert.rejects(spoiled.get('a', { version: theft.written[0].version }), { message: advice })
  const { undone } = await theft.rescue()
  assert.deepEqual(undone, [{ user: theft.laptop.user, device: theft.laptop.device, entries: 2, barred: true }])
  await theft.check(theft.owner)
})

test('a segment that an old version needs is not released at once, however long it has been retired', async () => {
  const theft = await Theft.begin(network)
  const segments = [theft.written[0].content[0].segment]
  network.aheadMs += 10 * dayMs
  await assert.rejects(theft.log({ type: 'release', segments }), /waits before it is released/)
  await theft.log({ type: 'condemn', segments })
  network.aheadMs += 6.9 * dayMs
  await assert.rejects(theft.log({ type: 'release', segments }), /waits before it is released/)
  network.aheadMs += 0.2 * dayMs
  await theft.log({ type: 'release', segments })
})

test('a thief cannot rescue: replaced shares and codewords serve the root key alone, until they are erased', async () => {
  const theft = await (await Theft.begin(network)).steal()
  const { laptop, open, vault, recoveryCode } = theft
  const { committee, epochs } = open.log.state
  const [[server], [{ capsule, holders }]] = [committee.servers, epochs]
  const share = (key) => {
    const proof = proveRootKey(key, server, laptop.device)
    const request = { vault: open.id, seq: 1, epoch: 1, publicKey: committee.commitments[0], proof }
    return call(laptop.session, server, keyMethods.rescue, request)
  }
  const codeword = (key) => {
    const proof = key && proveRootKey(key, holders[0], laptop.device)
    const request = { ...addressOf(open.log.state), capsuleId: capsule.id, proof }
    return call(laptop.session, holders[0], codewordMethods.fetch, request)
  }
  const holdings = (expected) =>
    eventually(() => assert.deepEqual([theft.held('shares'), theft.held('codewords')], expected))

  await vault.reshare({ replace: [server] })
  await Promise.all([share(laptop.rootKey), codeword(laptop.rootKey)])
  await assert.rejects(share(laptop.session.identity), { kind: 'denied' })
  for (const key of [undefined, laptop.session.identity]) await assert.rejects(codeword(key), { kind: 'not-found' })
  const rescue = { type: 'rescue', before: 2, users: [], devices: [] }
  await assert.rejects(theft.log(rescue), /only the recovery code rescues/)
  const strangers = { recoveryCode: recoveryCodeOf(random(32)), before: 2 }
  await assert.rejects(laptop.rescueVault('v', strangers), { kind: 'denied' })

  // The key that this replaces goes at once, and the one before it stays for its time.
  await vault.reshare({ replace: vault.info.keyServers, recoveryCode })
  await holdings([2, 4])
  network.aheadMs += 7 * dayMs
  await assert.rejects(share(laptop.rootKey), { kind: 'not-found' })
  await restartPeers()
  await holdings([1, 2])
})

test('--before takes an entry or a time, in UTC unless it names a zone', () => {
  assert.equal(parseBefore('17'), 17)
  for (const text of ['2026-03-01', '2026-03-01 00:00:00Z', '2026-03-01T02:00+02:00'])
    assert.deepEqual(parseBefore(text), new Date(Date.UTC(2026, 2, 1)))
  for (const text of ['', '-1', 'yesterday', '2026-02-30', '2026-13-01', '2026-03-01T25:00'])
    assert.throws(() => parseBefore(text), { kind: 'invalid' })
})
