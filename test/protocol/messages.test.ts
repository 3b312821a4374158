import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { decode, encode } from 'cborg'
import fc from 'fast-check'
import { encrypt } from '../../crypto/cipher.ts'
import { seededRandom } from '../../crypto/random.ts'
import { decodeRecord, encodeRecord } from '../../crypto/record.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { call } from '../../network/rpc.ts'
import { openIndex } from '../../owner-client/device/index-database.ts'
import { escrowStatus } from '../../owner-client/escrow-status.ts'
import { Catalog } from '../../owner-client/parts/catalog/catalog.ts'
import { openChanges, sealChanges } from '../../owner-client/parts/catalog/changes.ts'
import { noteEntry, replay } from '../../owner-client/parts/catalog/replay.ts'
import { loadSnapshot, takeSnapshot } from '../../owner-client/parts/catalog/snapshot.ts'
import { escrowRootKey } from '../../owner-client/tasks/recovery/set-escrow.ts'
import { scratchDisk } from '../../platform/disk.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { Ledger } from '../../protocol/log/ledger.ts'
import { logMethods } from '../../protocol/log/protocol.ts'
import { applyEntry, applyFirstEntry } from '../../protocol/log/rules.ts'
import { latestEpochNumber, segmentStateSchema, vaultStateSchema } from '../../protocol/log/state.ts'
import { admitted } from '../owner-client/recovery/users.ts'
import { same } from '../support/bytes.ts'
import { altered, damaged, eachOf, fuzz, noise, parsedOrRefused, typed } from '../support/fuzz.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('messages')
const content = random(3000)
/** The last call of each method, and the vault's entries with the state before each. */
const [calls, steps] = [new Map(), []]
let network, owner, vault

before(async () => {
  network = await LocalNetwork.start({ storage: 4, keyservers: 1, auditors: 1 })
  using _ = network.intercept((sent, next) => {
    calls.set(sent.method, { ...sent })
    return next()
  })
  owner = await admitted(network)
  const { rootKey, admission, session } = owner
  const approval = { recoveryCode: recoveryCodeOf(rootKey.exportSeed()) }
  const threshold = { t: 1, m: 1 }
  vault = await owner.createVault('v', { code: { k: 2, n: 4 }, threshold, coding: 'relayed', publicAudit: true })
  await vault.put('a', content, { attributes: { metadata: { colour: 'red' } } })
  await vault.put('b', 'soon gone')
  await vault.delete('b')
  const { user } = network.client()
  await vault.share(user, 'writer')
  await vault.unshare(user)
  await vault.setKeep(0, approval)
  await vault.rekey(approval)
  await vault.reshare()
  await vault.audit()
  await vault.status()
  await vault.history()
  await (await network.client({ like: owner }).vault('v')).get('a')
  await escrowRootKey(session, { networkId: 'n', rootKey, admission }, { name: 'ada', passphrase: 'horse', threshold })
  await escrowStatus(owner)

  const request = { vault: vault.info.id, from: 0, limit: 100 }
  const { entries } = await call(session, network.peer('key-1').id, logMethods.read, request)
  for (const { entry } of entries) {
    const { outcome: last, segments: earlier = new Map() } = steps.at(-1) ?? {}
    const apply = (one) => (last ? applyEntry(last.state, (id) => earlier.get(id), one) : applyFirstEntry(one))
    const outcome = apply(entry)
    steps.push({ entry, apply, outcome, segments: new Map([...earlier, ...outcome.changed]) })
  }
})
after(() => network[Symbol.asyncDispose]())

const hostOf = (id) => network.peer(id)?.place ?? owner.session

test('an altered entry that its author signed is refused, or leads to a state that can be stored', async () => {
  const bodies = eachOf(steps, ({ outcome }) => altered(outcome.body))
  const property = fc.property(bodies, ({ at, changed }) => {
    const { entry, apply, outcome } = steps[at]
    const signed = entryRecord.sign(hostOf(outcome.body.author).identity, changed)
    const result = parsedOrRefused(() => apply({ ...entry, signed }))
    if (!result) return
    decodeRecord(vaultStateSchema, encodeRecord(result.state), 'the state')
    for (const segment of result.changed.values()) decodeRecord(segmentStateSchema, encodeRecord(segment), 'a segment')
  })
  await fuzz(property, 300)
})

test('an entry from the end of time is refused, since no delay could be added to it', () => {
  for (const { entry, apply, outcome } of steps) {
    const body = { ...outcome.body, timeMs: Number.MAX_SAFE_INTEGER }
    const signed = entryRecord.sign(hostOf(body.author).identity, body)
    assert.throws(() => apply({ ...entry, signed }), { kind: 'invalid', message: /timeMs/ })
  }
})

test('an entry with any damage to its bytes is refused', async () => {
  const bodies = eachOf(steps, ({ entry }) => fc.oneof(damaged(entry.signed.body), noise))
  const property = fc.property(bodies, ({ at, changed: body }) => {
    const { entry, apply } = steps[at]
    return parsedOrRefused(() => apply({ ...entry, signed: { ...entry.signed, body } })) === undefined
  })
  await fuzz(property, 200)
})

test("nothing in an entry's encrypted part keeps a member from reading on", async () => {
  const key = random(32)
  const samples = []
  for (const { entry, outcome } of steps.filter(({ entry }) => entry.secret)) {
    const epochKey = await vault.open.keyring.key(latestEpochNumber(outcome.state))
    samples.push({ entry, outcome, changes: openChanges(epochKey, entry.secret) })
  }
  const secrets = eachOf(samples, ({ changes }) =>
    fc.oneof(
      { weight: 9, arbitrary: altered(changes).map((value) => sealChanges(key, value, random)) },
      noise.map((bytes) => encrypt(key, 'entry', bytes, random)),
    ),
  )
  const property = fc.asyncProperty(secrets, async ({ at, changed }) => {
    const database = openIndex(scratchDisk)
    const catalog = new Catalog(database, vault.info.id)
    for (const [i, { entry, outcome, changes }] of samples.entries())
      noteEntry(database, outcome, { ...entry, secret: i === at ? changed : sealChanges(key, changes, random) })
    await replay({ catalog, keyOf: async () => key, isUndone: () => false, startOver: assert.fail, warn() {} })
    assert.equal(database.get('SELECT 1 FROM unread'), undefined)
    catalog.current('a')
    database.close()
  })
  await fuzz(property, 60)
})

test('a damaged snapshot gets a typed error, so that the log is read in its place', async () => {
  const snapshot = takeSnapshot(owner.session.ledger, vault.open.catalog)
  const load = (bytes) => {
    const database = openIndex(scratchDisk)
    const ledger = new Ledger(database, { keepsHistory: false, needsSecrets: true })
    const loaded = parsedOrRefused(() => loadSnapshot(ledger, new Catalog(database, vault.info.id), bytes))
    database.close()
    return loaded
  }
  assert.equal(load(snapshot), true)
  await fuzz(
    fc.property(fc.oneof(damaged(snapshot), noise), (bytes) => void load(bytes)),
    60,
  )
})

test('an altered answer gives a reader the right bytes or a typed error', async () => {
  const read = async (interceptor) => {
    const reader = network.client({ like: owner })
    using _ = network.intercept((sent, next) => (sent.from === owner.device ? interceptor(sent, next) : next()))
    try {
      return await (await reader.vault('v')).get('a')
    } finally {
      await reader.close()
    }
  }
  const answers = new Map()
  await read(async ({ method }, next) => {
    const answer = await next()
    if (!answers.has(method)) answers.set(method, answer)
    return answer
  })
  const samples = [...answers]
  const lies = eachOf(samples, ([, { reply, body }]) => altered({ reply, body }).filter(hasBody))
  const property = fc.asyncProperty(lies, async ({ at, changed }) => {
    let told = 0
    const lie = async ({ method }, next) => (method === samples[at][0] && told++ === 0 ? changed : next())
    await read(lie).then((bytes) => same(bytes, content), typed)
  })
  await fuzz(property, 12)
})

const hasBody = (message) => message?.body instanceof Uint8Array

test('an altered request to any method gets an answer or a typed error, and the vault still works', async () => {
  const samples = [...calls.values()]
  assert.ok(samples.length >= 24, [...calls.keys()].join())
  const requests = eachOf(samples, ({ request, body }) => altered({ request, body }).filter(hasBody))
  const property = fc.asyncProperty(requests, async ({ at, changed: { request, body } }) => {
    const { from, to, method } = samples[at]
    const [service, name] = method.split('.')
    const message = { head: encodeRecord({ method: name, request }), body: [body] }
    // Some requests rightly wait for another call, which never comes.
    const signal = AbortSignal.timeout(250)
    const { head } = await hostOf(from).transport.call(to, service, message, signal)
    if (!signal.aborted && /its log has the cause/.test(decode(head)[1].error?.message))
      assert.fail(`${method}: ${network.peer(to).events.at(-1).reason}`)
  })
  await fuzz(property, 300)
  await vault.put('c', 'still here')
  same(await (await network.client({ like: owner }).vault('v')).get('a'), content)
})

test('an entry of a newer format is refused by name, and the index stays at the entry before', async () => {
  const reader = await network.client({ like: owner }).vault('v')
  const { seq } = (await reader.open.replica.sync()).head
  await vault.put('d', 'from a later release')
  {
    using _ = network.intercept(async (_, next) => {
      const answer = await next()
      for (const { entry } of answer.reply?.entries ?? []) entry.signed.body = encode([3, decode(entry.signed.body)[1]])
      return answer
    })
    await assert.rejects(reader.get('d'), { kind: 'invalid', message: /log entry has format 3.*Upgrade Strew/ })
    assert.equal(reader.open.log.state.head.seq, seq)
  }
  same(await reader.get('d'), 'from a later release')
})
