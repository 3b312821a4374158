import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { after, before, test } from 'node:test'
import { call } from '../../network/rpc.ts'
import { codewordMethods, keyMethods } from '../../protocol/keys/protocol.ts'
import { signVote } from '../../protocol/log/ballots.ts'
import { entryHash, entryRecord } from '../../protocol/log/entry.ts'
import { addressOf } from '../../protocol/log/protocol.ts'
import { pieceMethods } from '../../protocol/pieces/protocol.ts'
import { same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'
import { filesIn } from '../support/peer-disks.ts'

const dealt = new Map()
let network, owner, vault, file

before(async () => {
  network = await LocalNetwork.start({ storage: 4, keyservers: 3 })
  owner = network.client()
  using _ = network.intercept((sent, next) => {
    if (sent.method === 'keys.deal') dealt.set(sent.to, sent.request.share)
    return next()
  })
  vault = await owner.createVault('v', { code: { k: 2, n: 4 }, threshold: { t: 2, m: 3 } })
  file = await vault.put('a', 'as it was written')
})
after(() => network[Symbol.asyncDispose]())

test('all the key servers together can neither alter an entry nor forge one', async () => {
  const { id, keyServers } = vault.info
  const { seq } = (await vault.open.replica.sync()).head
  const keys = keyServers.map((server) => network.peer(server).identity)
  const accomplice = network.client()
  const { identity, certificate } = accomplice.session

  /** Reads on a new device, while every key server serves, and votes for, `change(entry)` as the last entry. */
  async function readWith(change) {
    const swap = (decided) => {
      if (entryRecord.peek(decided.entry.signed).seq !== seq) return decided
      const [entry, { ballot }] = [change(decided.entry), decided.decision]
      const votes = keys.map((key) => signVote(key, { vault: id, seq }, ballot, entryHash(entry)))
      return { entry, decision: { ballot, votes } }
    }
    using _ = network.intercept(async (_sent, next) => {
      const answer = await next()
      return answer.reply?.entries ? { reply: { ...answer.reply, entries: answer.reply.entries.map(swap) } } : answer
    })
    return await network.client({ like: owner }).byId(id).get('a')
  }
  const signedBy = (key, fields) => (entry) => ({
    ...entry,
    signed: entryRecord.sign(key, { ...entryRecord.peek(entry.signed), ...fields }),
  })

  same(await readWith((entry) => entry), 'as it was written')
  const otherSecret = ({ signed, secret }) => ({ signed, secret: secret.with(-1, secret.at(-1) ^ 1) })
  await assert.rejects(readWith(otherSecret), /the encrypted part is the one that was signed/)
  const actions = [{ type: 'member', user: accomplice.user, role: 'writer' }]
  await assert.rejects(readWith(signedBy(keys[0], { actions })), /does not carry the right signature/)
  await assert.rejects(readWith(signedBy(identity, { author: accomplice.device, certificate })), /not a member/)
  const asOwner = { author: accomplice.device, certificate: owner.session.certificate }
  await assert.rejects(readWith(signedBy(identity, asOwner)), /the certificate is the author's/)
})

test('a certificate for any role gets no share, codeword or piece of a vault whose log does not name it', async () => {
  const state = await vault.open.replica.sync()
  const { capsule, holders } = state.epochs[0]
  const placement = vault.open.downloader.locate(file.content[0].segment)
  const address = addressOf(state)
  const block = { segment: placement.id, point: 0, firstStripe: 0, stripes: 1, withHashes: false }
  const requests = [
    [
      state.committee.servers[0],
      keyMethods.share,
      { vault: state.id, epoch: 1, capsuleId: state.epochs[0].capsule.id, ask: 2, skip: [] },
    ],
    [holders[0], codewordMethods.fetch, { ...address, capsuleId: capsule.id }],
    [placement.holders[0].peer, pieceMethods.read, { ...address, ...block }],
  ]
  for (const request of requests) await call(owner.session, ...request)
  for (const role of ['storage', 'keyserver', 'auditor']) {
    const { place } = await network.add(role)
    for (const request of requests) await assert.rejects(call(place, ...request), { name: 'DeniedError' }, role)
  }
})

test("a key server's disk holds its share only encrypted", () => {
  assert.equal(dealt.size, 3)
  for (const [server, share] of dealt) {
    const disk = Buffer.concat(filesIn(network.peer(server)).map((file) => readFileSync(file)))
    assert.ok(disk.includes(vault.open.log.state.committee.commitments[0]), "the share's row is in these files")
    assert.ok(!disk.includes(share))
  }
})
