import assert from 'node:assert/strict'
import { rmSync, truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import fc from 'fast-check'
import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { seededRandom } from '../../crypto/random.ts'
import { auditVault, repairVault } from '../../owner-client/tasks/audit/audit.ts'
import { vaultStatus } from '../../owner-client/tasks/audit/status.ts'
import { codewordRecord } from '../../protocol/keys/protocol.ts'
import { blocksAt } from '../../protocol/pieces/coding.ts'
import { damageStripe, flipBit, forge, MiB, Scene, same, spoil } from '../support/audit-scene.ts'
import { filesIn } from '../support/peer-disks.ts'

const random = seededRandom('owner')
const [largeBytes, smallBytes] = [random(MiB), random(1000)]
let scene, network, large, small

before(async () => {
  scene = await Scene.start({ storage: 8 })
  network = scene.network
  large = await scene.put('large', largeBytes)
  small = await scene.put('small', smallBytes)
})
after(() => scene[Symbol.asyncDispose]())

const peersOf = (list) => list.map(({ peer }) => peer).sort()
const named = async (options = {}) => peersOf((await auditVault(scene.open, options)).failed)

async function repaired(options = {}) {
  const report = await repairVault(scene.open, options)
  assert.deepEqual([report.unrepaired, report.unreadable], [[], []])
  assert.deepEqual(await named({ full: true }), [])
  return report.repaired
}

test('a vault made with no auditor at hand says so, and its owner audits it with short answers', async () => {
  assert.match(scene.client.warnings[0].message, /no auditor is ready.*gets one as soon as there is one/)
  using seen = scene.record()
  assert.deepEqual(await auditVault(scene.open), { checked: 16, failed: [], unreachable: [], unreadable: [] })
  assert.ok(seen.of('audits.challenge').every(({ replyBytes, body }) => replyBytes + body.length < 1024))
  assert.equal(
    seen.bytesRead(({ request }) => request.segment === large),
    0,
  )
})

test('another device, and one whose tokens are damaged, make their own and share no challenge', async () => {
  using seen = scene.record()
  const other = await network.client({ rootKey: scene.client.rootKey }).vault('files')
  for (let i = 0; i < 2; i++) for (const { open } of [other, scene.vault]) await auditVault(open)
  writeFileSync(join(scene.client.home, 'audits.db'), random(8192))
  assert.deepEqual(await named(), [])
  const asked = seen.of('audits.challenge').filter(({ request }) => request.segment === large && request.point === 0)
  assert.deepEqual(
    asked.map(({ request }) => request.whole),
    [true, false, false, false, true],
  )
  assert.equal(new Set(asked.map(({ request }) => toHex(request.seed))).size, 5)
})

test('a bit flipped anywhere in the file of a small piece is found, and mended in place', async () => {
  const pieces = await scene.pieces(small)
  const property = fc.asyncProperty(fc.nat(7), fc.nat(449), async (row, at) => {
    const { peer, file } = pieces[row]
    flipBit(file, at)
    const { failed } = await auditVault(scene.open)
    assert.deepEqual(failed, [{ peer, segment: small, reason: 'its piece is damaged on its disk' }])
    const { repaired } = await repairVault(scene.open)
    assert.deepEqual(
      repaired.map(({ from, to }) => [from, to]),
      [[peer, peer]],
    )
    assert.deepEqual(await named(), [])
  })
  await fc.assert(property, {
    seed: 3,
    numRuns: 4,
    examples: [
      [0, 0],
      [7, 449],
    ],
  })
})

test('a full audit finds one byte that a holder changed on purpose, and later samples do not clear it', async () => {
  const piece = (await scene.pieces(large))[6]
  await forge(piece, (blocks) => blocks[2].fill(blocks[2][99] ^ 1, 99, 100))
  assert.deepEqual(await named({ full: true }), [piece.peer])
  assert.deepEqual(await named(), [piece.peer])
  assert.equal((await vaultStatus(scene.open)).health, 'degraded')
  assert.equal((await repaired()).length, 1)
})

test('with no spare peer, every piece is mended although each is damaged, cut short or gone', async () => {
  const pieces = await scene.pieces(large)
  for (const [i, piece] of pieces.slice(0, 6).entries()) damageStripe(piece, i % 4)
  truncateSync(pieces[6].file, 4 * (pieces[6].shape.blockBytes + 28) + 5)
  rmSync(pieces[7].file)
  assert.deepEqual(await named(), peersOf(pieces))
  assert.equal((await repaired()).length, 8)
  same(await scene.vault.get('large'), largeBytes)
})

test('all n peers are named when they agree on a consistent fake, and so is the file', async () => {
  const id = await scene.put('faked', random(MiB))
  const pieces = await scene.pieces(id)
  const { stripes, blockBytes } = pieces[0].shape
  const fake = Array.from({ length: stripes }, () => Array.from({ length: 4 }, () => random(blockBytes)))
  const originals = []
  for (const piece of pieces)
    await forge(piece, (blocks) =>
      originals.push(blocks.splice(0, stripes, ...present(blocksAt([piece.point], fake)[0]))),
    )
  const { failed, unreadable } = await auditVault(scene.open)
  assert.deepEqual(peersOf(failed), peersOf(pieces))
  assert.deepEqual(unreadable, [{ segment: id, paths: ['faked'] }])
  await assert.rejects(scene.vault.get('faked'), { kind: 'damaged' })
  assert.deepEqual((await repairVault(scene.open)).repaired, [])

  for (const [i, piece] of pieces.slice(4).entries())
    await forge(piece, (blocks) => blocks.splice(0, stripes, ...originals[i + 4]))
  assert.deepEqual(await named(), peersOf(pieces.slice(0, 4)))
  await repaired()
})

test('a peer that is away, or cannot read the log, is unreachable and not wrong', async () => {
  const [away, cutOff] = await scene.pieces(large)
  await network.stop(away.peer, cutOff.peer)
  await network.start(cutOff.peer)
  using _ = network.intercept((call, next) =>
    call.from === cutOff.peer ? { error: { kind: 'not-found', message: 'it does not keep this vault' } } : next(),
  )
  const { failed, unreachable } = await auditVault(scene.open)
  assert.deepEqual([failed, unreachable], [[], peersOf([away, cutOff])])
  const { unrepaired } = await repairVault(scene.open)
  assert.match(unrepaired[0].reason, /no other storage peer is ready/)
  await network.start(away.peer)
})

test('codewords that are lost, damaged or false are named and rebuilt', async () => {
  const [lost, damaged, liar] = scene.open.log.state.epochs[0].holders.map((peer) => network.peer(peer))
  for (const file of filesIn(lost, 'codewords')) rmSync(file)
  for (const file of filesIn(damaged, 'codewords')) flipBit(file, -1)
  {
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.to !== liar.id || call.method !== 'codewords.fetch') return answer
      const record = codewordRecord.peek(answer.reply.codeword)
      record.codeword.coefficients = random(record.codeword.coefficients.length)
      return { reply: { codeword: codewordRecord.sign(liar.identity, record) } }
    })
    const { failed } = await auditVault(scene.open)
    assert.deepEqual(peersOf(failed), [lost.id, damaged.id, liar.id].sort())
    assert.ok(failed.every(({ segment, epoch }) => segment === null && epoch === 1))
  }
  assert.equal((await repaired()).length, 2)
})

test('a segment that was stored on fewer than n peers is filled up', async () => {
  await network.stop('storage-1', 'storage-2')
  const id = await scene.put('short', random(5000))
  await network.start('storage-1')
  await network.start('storage-2')
  assert.equal((await vaultStatus(scene.open)).redundancy.survivesPeers, 2)
  assert.deepEqual(
    (await repaired()).map(({ from, segment }) => [from, segment]),
    [
      [null, id],
      [null, id],
    ],
  )
  assert.equal((await vaultStatus(scene.open)).redundancy.survivesPeers, 4)
})

test('pieces move to zones that hold none, and status counts the zones that may be lost', async () => {
  for (const [i, peer] of network.peers.slice(0, 8).entries()) peer.zone = `zone-${i >> 1}`
  assert.equal((await vaultStatus(scene.open)).redundancy.survivesZones, 2)
  for (const zone of ['zone-1', 'zone-2', 'zone-3']) await network.add('storage', { zone })
  const fresh = await network.add('storage', { zone: 'zone-4' })
  await network.stop('storage-1')
  const moves = await repaired()
  assert.deepEqual([...new Set(moves.map(({ to }) => to))], [fresh.id])
  assert.equal(moves.length, 5, 'four segments and the capsule')
})

test('a holder that lied is replaced where there is a spare, and frees its piece', async () => {
  const liar = (await scene.pieces(large))[1]
  await forge(liar, spoil)
  const [{ from, to }] = await repaired()
  assert.ok(from === liar.peer && to !== from)
  assert.equal(scene.filesOf(large), 8)
})

test('status warns of a lost key server, with the command that replaces it, and of software TPMs', async () => {
  await network.stop('key-2')
  const { keyServers, warnings } = await vaultStatus(scene.open, { softwareTpms: true })
  assert.equal(keyServers.survives, 0)
  assert.match(
    warnings.join('\n'),
    /key-2 does not answer.*strew vault reshare files --replace 12D3.*\n.*\n.*software TPMs/,
  )
})
