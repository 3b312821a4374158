import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { peerIdOf } from '../../crypto/ids.ts'
import { seededRandom } from '../../crypto/random.ts'
import { SigningKey } from '../../crypto/signature.ts'
import { call } from '../../network/rpc.ts'
import { auditVault, repairVault } from '../../owner-client/tasks/audit/audit.ts'
import { signTicket } from '../../owner-client/tickets.ts'
import { auditMethods } from '../../protocol/audit/protocol.ts'
import { auditWithTicket } from '../../protocol/audit/public-audit.ts'
import { publicMethods, ticketRecord } from '../../protocol/audit/public-protocol.ts'
import { keyMethods } from '../../protocol/keys/protocol.ts'
import { addressOf, logMethods } from '../../protocol/log/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { damageStripe, forge, Scene, spoil } from '../support/audit-scene.ts'

const random = seededRandom('public')
let scene, network, guest, ticket, id

before(async () => {
  scene = await Scene.start({ storage: 4 }, { code: { k: 2, n: 3 }, publicAudit: true })
  network = scene.network
  id = await scene.put('file', random(3000))
  ticket = await signTicket(scene.open)
  const identity = new SigningKey(random(32))
  guest = network.surroundings({ kind: 'guest', id: peerIdOf(identity.publicKey) }, identity, network.scratch())
})
after(() => scene[Symbol.asyncDispose]())

const audit = (shown = ticket) => auditWithTicket({ ...guest, ticket: shown }, scene.open.log.state.committee.servers)
const passes = async () =>
  assert.deepEqual(await audit(), { vault: scene.open.id, checked: 3, failed: [], unreachable: [], untagged: 0 })

test('a ticket gets placements and proofs, and no entry, share, piece or fingerprint', async () => {
  await passes()
  const { state } = scene.open.log
  const [{ peer }] = await scene.pieces(id)
  const [server] = state.committee.servers
  const piece = { ...addressOf(state), segment: id, point: 0 }
  for (const attempt of [
    () => call(guest, server, logMethods.read, { vault: state.id, from: 0, limit: 1 }),
    () =>
      call(guest, server, keyMethods.share, {
        vault: state.id,
        epoch: 1,
        capsuleId: state.epochs[0].capsule.id,
        ask: 2,
        skip: [],
      }),
    () =>
      call(guest, peer, pieceMethods.read, {
        ...piece,
        firstStripe: 0,
        stripes: 1,
        withHashes: false,
        warrant: ticket,
      }),
    () => call(guest, peer, auditMethods.challenge, { ...piece, seed: random(32), whole: false }),
  ])
    await assert.rejects(attempt(), { kind: 'denied' })
})

test('a ticket that has expired, or that a stranger signed, is refused', async () => {
  const { identity, certificate } = network.client().session
  await assert.rejects(audit(ticketRecord.sign(identity, { vault: scene.open.id, certificate })), { kind: 'denied' })
  await assert.rejects(audit(await signTicket(scene.open, Date.now() - 1)), /has expired/)
})

test('a writer cannot spoil the tags of a logged piece, at its holder or in the log', async () => {
  const writer = network.client()
  await scene.open.log.append(() => ({ actions: [{ type: 'member', user: writer.user, role: 'writer' }] }))
  const { open } = await writer.vault('files')
  const [{ peer, tagKey: key, point }] = open.downloader.locate(id).holders
  const request = { ...addressOf(open.log.state), segment: id, point, key, tags: random(48) }
  await assert.rejects(call(open.session, peer, publicMethods.keepTags, request), { kind: 'denied' })
  const action = { type: 'tag', segment: id, tagged: { key: random(32), peers: [peer] } }
  await assert.rejects(
    open.log.append(() => ({ actions: [action] })),
    { kind: 'denied' },
  )
})

test('one key server cannot hide a segment from the bearer', async () => {
  const { servers } = scene.open.log.state.committee
  using _ = network.intercept((one, next) =>
    one.method === 'log.placements' && one.to === servers[0] ? { reply: { servers, placements: [] } } : next(),
  )
  await passes()
})

test('a false proof names its peer, and proofs pass again after the piece has moved', async () => {
  const liar = (await scene.pieces(id))[2]
  await forge(liar, spoil)
  assert.deepEqual((await audit()).failed, [{ peer: liar.peer, segment: id, reason: 'its proof is false' }])
  const [{ from, to }] = (await repairVault(scene.open)).repaired
  assert.notEqual(from, to)
  await passes()
})

test('a damaged piece and lost tags fail, an absent peer does not, and repair restores both', async () => {
  const [damaged, untagged, away] = await scene.pieces(id)
  damageStripe(damaged, 0)
  const database = untagged.host.place.disk.database('storage.db')
  database.exec('DELETE FROM tags')
  database.close()
  await network.stop(away.peer)
  const { failed, unreachable } = await audit()
  assert.deepEqual(failed.map(({ peer }) => peer).sort(), [damaged.peer, untagged.peer].sort())
  assert.deepEqual(unreachable, [away.peer])
  await network.start(away.peer)
  assert.deepEqual((await repairVault(scene.open)).unrepaired, [])
  await passes()
  assert.deepEqual((await auditVault(scene.open)).failed, [])
})
