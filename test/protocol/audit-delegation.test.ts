import assert from 'node:assert/strict'
import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { decryptBlock } from '../../crypto/cipher.ts'
import { encryptionKeyOf } from '../../crypto/encryption-key.ts'
import { seededRandom } from '../../crypto/random.ts'
import { segmentKey } from '../../crypto/segment.ts'
import { call } from '../../network/rpc.ts'
import { openChanges } from '../../owner-client/parts/catalog/changes.ts'
import { SealedSegment } from '../../owner-client/parts/segments/sealed-segment.ts'
import { WriterAudits } from '../../owner-client/parts/segments/writer-audits.ts'
import { repairVault } from '../../owner-client/tasks/audit/audit.ts'
import { delegateAudits, dismissAuditor } from '../../owner-client/tasks/audit/delegate.ts'
import { openBatch } from '../../protocol/audit/batches.ts'
import { openDelegation } from '../../protocol/audit/delegation.ts'
import { auditMethods, auditorMethods } from '../../protocol/audit/protocol.ts'
import { codewordMethods, keyMethods } from '../../protocol/keys/protocol.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { MiB, Scene } from '../support/audit-scene.ts'
import { eventually } from '../support/devnet.ts'

const random = seededRandom('delegation')
const hourMs = 3_600_000
let scene, network, first, second, id, entry, offered

before(async () => {
  scene = new Scene()
  await scene.startNetwork({ storage: 4, auditors: 1 })
  network = scene.network
  using seen = scene.record()
  await scene.create({ code: { k: 2, n: 4 } })
  first = network.peer('auditor-1')
  second = await network.add('auditor')
  id = await scene.put('a secret name', random(MiB))
  entry = seen.of('log.accept').at(-1).request.entry
  offered = seen.of('codewords.keep')[0].request
})
after(() => scene[Symbol.asyncDispose]())

/** How an auditor's next audit checks a segment. */
async function nextAudit(auditor, segment) {
  using seen = scene.record()
  network.aheadMs += hourMs
  await scene.round(auditor)
  const { request } = seen
    .of('audits.challenge')
    .find((one) => one.from === auditor.id && one.request.segment === segment)
  return request.whole ? 'whole' : 'token'
}

const setRole = (user, role) => scene.open.log.append(() => ({ actions: [{ type: 'member', user, role }] }))

test('what the auditor holds gets no decryption share, and opens neither an entry nor a piece', async () => {
  assert.equal(await nextAudit(first, id), 'token')
  const { state } = scene.open.log
  for (const server of state.committee.servers)
    await assert.rejects(
      call(first.place, server, keyMethods.share, {
        vault: state.id,
        epoch: 1,
        capsuleId: state.epochs[0].capsule.id,
        ask: 2,
        skip: [],
      }),
      {
        kind: 'denied',
      },
    )

  const auditKey = await openDelegation(first.identity, state.id, state.auditor)
  const [{ peer }] = await scene.pieces(id)
  const read = { ...addressOf(state), segment: id, point: 0, firstStripe: 0, stripes: 1, withHashes: false }
  const { body } = await call(first.place, peer, pieceMethods.read, read)
  const epochKey = await scene.open.keyring.key(1)
  decryptBlock(segmentKey(epochKey, id), 0, body)
  for (const key of [auditKey.secretKey, first.diskKey, first.identity.exportSeed()]) {
    assert.throws(() => decryptBlock(segmentKey(key, id), 0, body), { kind: 'damaged' })
    assert.throws(() => openChanges(key, entry.secret), { kind: 'damaged' })
  }
  const disk = Buffer.concat(readdirSync(first.dir).map((file) => readFileSync(join(first.dir, file))))
  for (const secret of [epochKey, 'a secret name']) assert.ok(!disk.includes(secret))
})

test("a writer's tokens open under the audit key alone", async () => {
  const { session } = scene.open
  const { state } = scene.open.log
  const [{ segment, tokens }] = entryRecord.peek(entry.signed).actions[0].stored
  const auditKey = await openDelegation(first.identity, state.id, state.auditor)
  assert.equal((await openBatch(tokens, auditKey, state.id, segment)).tokens.length, 16)
  await assert.rejects(openBatch(tokens, encryptionKeyOf(session.identity), state.id, segment), { kind: 'damaged' })
  await assert.rejects(openDelegation(second.identity, state.id, state.auditor), { kind: 'damaged' })
})

test('an auditor cannot thin out a capsule by offering some of its ciphertexts', async () => {
  const { state } = scene.open.log
  const request = { ...offered, ...addressOf(state), ciphertexts: [offered.ciphertexts[0], null] }
  await assert.rejects(call(first.place, state.epochs[0].holders[0], codewordMethods.keep, request), { kind: 'denied' })
})

test('false tokens from a writer get no peer blamed', async (t) => {
  const { prepare } = WriterAudits.prototype
  t.mock.method(WriterAudits.prototype, 'prepare', function ({ segment }, holders) {
    const other = new SealedSegment(segment.id, { number: 1, key: random(32) }, 2, random(segment.size))
    return prepare.call(this, other, holders)
  })
  const framed = await scene.put('framed', random(MiB))
  assert.equal(await nextAudit(first, framed), 'token')
  assert.deepEqual(
    first.events.filter(({ event }) => ['a holder failed an audit', 'repaired'].includes(event)),
    [],
  )
})

test('tokens that a removed writer may know are replaced, and a member who is no owner cannot repair', async () => {
  const writer = network.client()
  await setRole(writer.user, 'writer')
  const shared = await writer.vault('files')
  const written = (await shared.put('theirs', random(MiB))).content[0].segment
  await assert.rejects(repairVault(shared.open), { kind: 'denied' })
  await assert.rejects(delegateAudits(shared.open), { kind: 'denied' })
  assert.equal(await nextAudit(first, written), 'token')
  await setRole(writer.user, 'reader')
  assert.equal(await nextAudit(first, written), 'whole')
  assert.equal(await nextAudit(first, written), 'token')
})

test('an auditor that is refused or unknown is not delegated to', async () => {
  await assert.rejects(delegateAudits(scene.open, { auditor: 'storage-1' }), { kind: 'not-found' })
  using _ = scene.refuse(second.id, { place: scene.open.session })
  await assert.rejects(delegateAudits(scene.open, { auditor: second.name }), /does not answer|refused/)
  assert.equal(scene.vault.info.auditor, first.id)
})

test("a new auditor finds the vault by itself and uses none of the former's tokens, and the former is shut out", async () => {
  const fresh = await scene.put('fresh', random(MiB))
  {
    using _ = network.intercept((one, next) => (one.method === 'auditor.wake' ? { reply: {} } : next()))
    await delegateAudits(scene.open, { auditor: second.name })
  }
  await network.stop(second.name)
  await network.start(second.name)
  const address = addressOf(scene.open.log.state)
  await eventually(() => call(scene.open.session, second.id, auditorMethods.history, address))
  assert.equal(await nextAudit(second, fresh), 'whole')
  const [{ peer }] = await scene.pieces(fresh)
  await assert.rejects(call(first.place, peer, auditMethods.holdings, address), { kind: 'denied' })
  await assert.rejects(call(network.client().session, second.id, auditorMethods.history, address), { kind: 'denied' })
})

test('a dismissed auditor forgets the vault', async () => {
  await dismissAuditor(scene.open)
  await scene.round(second)
  assert.equal(scene.vault.info.auditor, undefined)
  const database = second.place.disk.database('auditor.db')
  for (const table of ['vaults', 'batches', 'audits'])
    assert.equal(database.prepare(`SELECT * FROM ${table}`).get(), undefined)
  database.close()
})
