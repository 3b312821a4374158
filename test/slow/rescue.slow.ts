import assert from 'node:assert/strict'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { afterEach, beforeEach, test } from 'node:test'
import { dealKey } from '../../crypto/threshold/sharing.ts'
import { call } from '../../network/rpc.ts'
import { sealChanges } from '../../owner-client/parts/catalog/changes.ts'
import { takeSnapshot } from '../../owner-client/parts/catalog/snapshot.ts'
import { dealToKeyServers } from '../../owner-client/parts/keys/deal.ts'
import { announce } from '../../owner-client/tasks/announce.ts'
import { listEveryVault } from '../../owner-client/tasks/recovery/every-vault.ts'
import { rowSum } from '../../platform/row-sum.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { addressOf, logMethods, maxListedVaults } from '../../protocol/log/protocol.ts'
import { signCodewordReceipt } from '../../protocol/log/receipts.ts'
import { advice, dayMs, lightest, random, Theft } from '../owner-client/recovery/theft.ts'
import { recovered } from '../owner-client/recovery/users.ts'
import { same } from '../support/bytes.ts'
import { eventually } from '../support/devnet.ts'
import { LocalNetwork } from '../support/local-network.ts'

const twoOfThree = { code: { k: 2, n: 4 }, threshold: { t: 2, m: 3 } }
let network

beforeEach(async () => {
  network = await LocalNetwork.start({ storage: 4, keyservers: 6 })
})
afterEach(() => network[Symbol.asyncDispose]())

const stolen = async (options) => (await Theft.begin(network, options)).steal()
const otherServers = ({ vault }) =>
  network.peers
    .filter(({ id, roles }) => roles[0] === 'keyserver' && !vault.info.keyServers.includes(id))
    .map(({ id }) => id)

test('a reshare to key servers that hold the wrong shares is undone', async () => {
  const theft = await stolen(twoOfThree)
  await theft.reshare({
    forge: ({ servers: [first, ...rest], commitments }) => ({ servers: [...rest, first], commitments }),
  })
  await assert.rejects(theft.newDevice().vault('v'), { message: advice })
  await theft.rescue()
  await theft.check()
})

test('many reshares are undone, with one of the first key servers and one storage peer gone', async () => {
  const theft = await Theft.begin(network, twoOfThree)
  await theft.vault.reshare({ recoveryCode: theft.recoveryCode })
  await theft.vault.rekey()
  await theft.write('b')
  await theft.steal()
  const [first] = theft.vault.info.keyServers
  for (let i = 0; i < 3; i++) await theft.reshare({ avoid: theft.vault.info.keyServers })
  await announce(theft.open)
  await network.stop(first, 'storage-1')
  await theft.rescue()
  await theft.check()
})

test('the log is not handed to key servers that lack it, have no share or are down', async () => {
  const theft = await stolen(twoOfThree)
  const servers = otherServers(theft)
  const refused = /too few of the new key servers/
  await assert.rejects(theft.reshare({ forge: (committee) => ({ ...committee, servers }) }), refused)
  const { commitments } = dealKey(2, 3, random)
  await assert.rejects(theft.reshare({ forge: (committee) => ({ ...committee, commitments }) }), refused)
  const stopThem = (committee) => {
    for (const server of committee.servers) network.peer(server).handlers.clear()
    return committee
  }
  await assert.rejects(theft.reshare({ avoid: theft.vault.info.keyServers, forge: stopThem }), refused)
  await theft.check()
})

const proposer = 'f'.repeat(16)

/** The next entry as a modified client would sign it, whether or not it may. */
function entryBy({ session }, { head }, ...actions) {
  const { identity, certificate, transport } = session
  const place = { seq: head.seq + 1, previous: head.hash, timeMs: network.clock.now() }
  return { signed: entryRecord.sign(identity, { ...place, author: transport.self, certificate, proposer, actions }) }
}

test('two entries in one ballot do not stop the log, since every new key server can help to settle them', async () => {
  const theft = await stolen(twoOfThree)
  const { open, laptop } = theft
  const { servers: old } = open.log.state.committee
  const forge = ({ servers: [first, second], commitments }) => ({
    servers: [first, second, otherServers(theft)[0]],
    commitments,
  })
  await assert.rejects(theft.reshare({ forge }), /too few of the new key servers/)
  const slot = { vault: open.id, seq: open.log.state.head.seq + 1, ballot: { round: 60, proposer } }
  const promises = []
  for (const server of old) promises.push((await call(laptop.session, server, logMethods.prepare, slot)).promise)
  for (const [i, server] of old.slice(1).entries()) {
    const entry = entryBy(laptop, open.log.state, { type: 'keep', keepMs: i })
    await call(laptop.session, server, logMethods.accept, { ...slot, promises, entry })
  }
  await theft.rescue()
  await theft.check()
})

test("a reader's proposal makes no key server hold a share", async () => {
  const theft = await stolen()
  const { open } = theft
  const reader = network.client()
  await theft.vault.share(reader.user, 'reader')
  const [server] = theft.vault.info.keyServers
  const dealing = { count: 1, threshold: 1, prefer: [], avoid: [server], target: () => addressOf(open.log.state) }
  const { committee } = await dealToKeyServers(open.session, dealing)
  const { action } = await open.epochs.prepare(open.log.state, committee)
  const methods = []
  using _ = network.intercept((call, next) => methods.push(call.method) && next())
  const slot = { vault: open.id, seq: open.log.state.head.seq + 1, ballot: { round: 1, proposer } }
  const entry = entryBy(reader, open.log.state, action)
  await assert.rejects(call(reader.session, server, logMethods.accept, { ...slot, promises: [], entry }))
  assert.ok(!methods.includes('keys.hold'))
})

for (const options of [lightest, twoOfThree]) {
  test(`rounds that a thief raised on ${options.threshold.m} key servers hold up no bar`, {
    timeout: 30_000,
  }, async () => {
    const theft = await stolen(options)
    const { id: vault, head, committee } = theft.open.log.state
    for (const [i, server] of committee.servers.slice(-2).entries()) {
      for (let asked = 0; asked < 200 * (i + 1); asked++) {
        const ballot = { round: 64 * (asked + 1), proposer }
        await call(theft.laptop.session, server, logMethods.prepare, { vault, seq: head.seq + 1, ballot })
      }
      for (const round of [2 ** 19 + i * 10_000, Number.MAX_SAFE_INTEGER])
        await call(theft.laptop.session, server, logMethods.prepare, {
          vault,
          seq: head.seq + 1,
          ballot: { round, proposer },
        })
    }
    await theft.rescue()
    await theft.check()
  })
}

test('a vault is found behind more vaults than a key server lists at once', async () => {
  const theft = await stolen()
  {
    // What a thief gets by making vaults on other key servers, and moving them to this one.
    using database = new DatabaseSync(join(network.peer(theft.vault.info.keyServers[0]).dir, 'keyserver.db'))
    database.function('row_sum', { varargs: true }, rowSum)
    database.exec(`BEGIN;
      WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ${maxListedVaults})
      INSERT INTO vaults SELECT printf('%064x', i), 1, x'', row_sum(printf('%064x', i), 1, x'') FROM n;
      INSERT INTO parties SELECT '${theft.laptop.user}', id, 1 FROM vaults WHERE state = x'';
      COMMIT`)
  }
  const { vaults } = await listEveryVault(theft.newDevice().session)
  assert.ok(vaults.has(theft.open.id))
})

test('a reshare cannot keep the threshold key, whose shares the dropped servers would never erase', async () => {
  const theft = await stolen(twoOfThree)
  const { servers, commitments } = theft.open.log.state.committee
  await assert.rejects(
    theft.reshare({ forge: () => ({ servers: servers.slice(0, 2), commitments }) }),
    /a new threshold key/,
  )
})

test('further deals do not push out a share that a vote relied on', async () => {
  const theft = await stolen()
  const { open } = theft
  const old = theft.vault.info.keyServers
  let flooded = false
  using _ = network.intercept(async (call, next) => {
    const answer = await next()
    if (call.method !== 'keys.hold' || flooded) return answer
    flooded = true
    const dealing = { count: 1, threshold: 1, prefer: [call.to], avoid: old, target: () => addressOf(open.log.state) }
    for (let i = 0; i < 9; i++) await dealToKeyServers(open.session, dealing)
    return answer
  })
  await theft.reshare({ avoid: old })
  assert.ok(flooded)
  await theft.rescue()
  await theft.check()
})

test('a vault is found and barred although the thief told its new key servers nothing', async () => {
  const theft = await stolen()
  const old = theft.vault.info.keyServers
  using _ = network.intercept((call, next) =>
    call.method === 'log.learn' && call.from === theft.laptop.device && !old.includes(call.to)
      ? Promise.reject(new Error('not sent'))
      : next(),
  )
  await theft.reshare({ avoid: old })
  await eventually(() => assert.rejects(theft.newDevice().vault('v'), { message: advice }))
  await theft.rescue()
  await theft.check()
})

test('an epoch that never opens, and codewords moved to peers that lack them, are undone', async () => {
  const theft = await stolen()
  const { open } = theft
  const { capsule, holders } = open.log.state.epochs[0]
  const others = network.peers.filter(({ id, roles }) => roles[0] === 'storage' && !holders.includes(id))
  const add = others.map(({ identity }) => signCodewordReceipt(identity, open.id, capsule))
  const { action } = await open.epochs.prepare(open.log.state, undefined, [])
  await theft.log({ ...action, epoch: { ...action.epoch, keyCheck: random(32) } })
  await theft.log({ type: 'moveCodewords', epoch: 1, drop: holders, add })
  await assert.rejects(theft.newDevice().vault('v'), { message: advice })
  await assert.rejects(theft.log({ type: 'abandon', epoch: 2 }), /only the recovery code/)
  await theft.rescue()
  await theft.check()
})

test('a checkpoint that is junk is passed over, and one that forges the ledger stops no bar or rescue', async () => {
  const theft = await stolen()
  const { open } = theft
  await theft.checkpoint(random(500))
  await theft.check()

  const { ledger } = open.session
  const forged = {
    state: () => ({ ...open.log.state, bars: [{ user: open.log.state.owner, generation: 2 ** 52 }] }),
    entryAt: (...at) => ledger.entryAt(...at),
    placements: () => [].values(),
  }
  await theft.checkpoint(takeSnapshot(forged, open.catalog))
  const barring = await recovered(network, theft.laptop, { barOthers: true })
  await assert.rejects(barring.byId(open.id).stat('a'), /not a member|barred/)
  assert.deepEqual(await barring.bar(), [open.id])
  theft.owner = barring
  await theft.rescue()
  await theft.check(barring)
  await theft.check()
})

test("a member who started from a thief's checkpoint gets the true index and ledger back", async () => {
  const theft = await Theft.begin(network)
  const { open } = theft
  const reader = network.client()
  await theft.vault.share(reader.user, 'reader')
  await open.checkpoints.write()
  await theft.steal()
  const { ledger } = open.session
  const forged = {
    state: () => open.log.state,
    entryAt: (...at) => ledger.entryAt(...at),
    placements: () => [].values(),
  }
  open.catalog.forgetEndedBy(network.clock.now())
  await theft.checkpoint(takeSnapshot(forged, open.catalog))
  await assert.rejects((await reader.vault('v')).get('a'), { kind: 'not-found' })
  await theft.rescue()
  await theft.check(reader)
  const fresh = theft.newDevice()
  await theft.check(fresh)
  assert.deepEqual([fresh.warnings, fresh.session.ledger.hashAt(open.id, 1)], [[], undefined])
})

test('a removal, a shorter keep, and segments retired and condemned are undone for good', async () => {
  const theft = await stolen()
  const segments = theft.written.map(({ content }) => content[0].segment)
  await theft.log({ type: 'retire', segments }, { type: 'condemn', segments }, { type: 'keep', keepMs: 0 })
  await assert.rejects(theft.log({ type: 'void', segments }), /only an upload whose lease ran out/)
  await assert.rejects(
    theft.log({
      type: 'move',
      segment: segments[0],
      drop: theft.open.downloader.locate(segments[0]).holders.map(({ peer }) => peer),
      add: [],
    }),
    /no fewer pieces/,
  )
  await theft.laptop.removeVault(theft.vault)
  await theft.laptop.createVault('v', lightest)
  network.aheadMs += 6 * dayMs
  await assert.rejects(theft.rescue(), /names several vaults/)
  await theft.owner.removeVault(await theft.owner.vault('v'))
  await theft.rescue()

  network.aheadMs += 2 * dayMs
  const vault = await theft.owner.currentVault('v')
  for (const segment of segments) {
    await assert.rejects(
      vault.open.log.append(() => ({ actions: [{ type: 'release', segments: [segment] }] })),
      /only a retired segment|waits before/,
    )
  }
  assert.deepEqual([(await vault.prune()).freedBytes, vault.info.keepMs], [0, 30 * dayMs])
  await theft.check()
})

test("writers keep what they wrote under a thief's key, and the thief's members and auditor lose their rights", async () => {
  const theft = await Theft.begin(network)
  const [writer, reader, accomplice] = [network.client(), network.client(), network.client()]
  await theft.vault.share(writer.user, 'writer')
  await theft.vault.share(reader.user, 'reader')
  const theirs = await writer.vault('v')
  await theft.steal()
  await theft.reshare()
  await theirs.members()
  await theft.write('by the writer', theirs)
  await theft.reshare()
  for (const { user } of [reader, accomplice]) await theft.vault.share(user, 'writer')
  const auditor = { peer: accomplice.device, publicKey: random(32), grant: random(32) }
  await theft.log({ type: 'delegate', auditor })
  const key = await theft.open.keyring.key(3)
  const { log } = accomplice.byId(theft.open.id).open
  await log.sync()
  await log.append(() => ({ actions: [], secret: sealChanges(key, { files: [{ path: 'a' }] }, random) }))
  await theft.vault.unshare(writer.user)

  const { formerMembers, undone } = await theft.rescue()
  assert.deepEqual(
    [formerMembers, undone.map(({ user }) => user)],
    [[{ user: writer.user, role: 'writer' }], [accomplice.user]],
  )
  const vault = await theft.check()
  assert.deepEqual(
    [(await vault.members()).slice(1), vault.info.auditor],
    [[{ user: reader.user, role: 'reader' }], undefined],
  )
  await vault.share(writer.user, 'writer')
  await theft.check(writer)
  const { entries } = await vault.history()
  assert.deepEqual(
    entries.filter(({ actions }) => actions.includes('(undone by a rescue)')).map(({ user }) => user),
    [accomplice.user],
  )
})

test('a rescue from the wrong entry is put right by another, and trusted devices keep their writes', async () => {
  const theft = await Theft.begin(network)
  const desktop = network.client({ rootKey: theft.laptop.rootKey })
  await theft.steal()
  network.aheadMs += 60_000
  const before = new Date(network.clock.now() - 30_000)
  await theft.vault.put('a', 'ransom note')
  await theft.write('from the desktop', await desktop.vault('v'))
  await theft.reshare({ earlier: [{ epoch: 1, key: await theft.open.keyring.key(1) }] })
  await theft.bar()
  await theft.write('from the new device', await theft.owner.vault('v'))

  await theft.rescue({ before: theft.before + 1 })
  same(await (await theft.owner.vault('v')).get('a'), 'ransom note')
  await theft.rescue({ before: 2 })
  await assert.rejects((await theft.owner.vault('v')).get('a'), { kind: 'not-found' })
  for (const wrong of [{ before: 1 }, { before: 1000 }, { before: new Date(Number.NaN) }, { trust: ['nobody'] }])
    await assert.rejects(theft.rescue(wrong), { kind: 'invalid' })
  assert.equal((await theft.rescue({ before, trust: [desktop.device] })).before, theft.before)
  await theft.check(theft.owner)
})

test('a rescue waits for the key servers that hold the old shares, and after the delay says that it is too late', async () => {
  const theft = await stolen()
  const old = theft.vault.info.keyServers
  await theft.reshare({ avoid: old })
  await theft.bar()
  await network.stop(...old)
  await assert.rejects(theft.rescue(), { kind: 'unavailable', message: /gave a share of epoch 1's key/ })
  await network.start(old[0])
  network.aheadMs += 7 * dayMs
  await assert.rejects(theft.rescue(), { kind: 'damaged', message: /safety delay after it has ended/ })
})

test('with a keep under the safety delay a thief does free data, and the rescue counts it and saves the rest', async () => {
  const theft = await stolen({ ...lightest, keepMs: 0 })
  await theft.write('b')
  await theft.steal()
  const segments = [theft.written[1].content[0].segment]
  await theft.log({ type: 'retire', segments }, { type: 'release', segments })
  assert.equal((await theft.rescue()).lostVersions, 1)
  const vault = await theft.owner.vault('v')
  await vault.rekey()
  same(await vault.get('b'), theft.written[3].bytes)
})
