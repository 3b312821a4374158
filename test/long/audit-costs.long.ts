import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { after, before, test } from 'node:test'
import { spanCount } from '../../crypto/audit/public-formats.ts'
import { challengeOf, predictAnswer, TokenAnswer, tokensPerBatch, wordBytes } from '../../crypto/audit/tokens.ts'
import { equalBytes } from '../../crypto/bytes.ts'
import { sample, seededRandom } from '../../crypto/random.ts'
import { encodeRecord } from '../../crypto/record.ts'
import { shapeOf } from '../../crypto/segment.ts'
import { openBooks } from '../../owner-client/device/audit-books.ts'
import { SealedSegment } from '../../owner-client/parts/segments/sealed-segment.ts'
import { WriterAudits } from '../../owner-client/parts/segments/writer-audits.ts'
import { auditVault, repairVault } from '../../owner-client/tasks/audit/audit.ts'
import { signTicket } from '../../owner-client/tickets.ts'
import { BatchMaker } from '../../protocol/audit/batches.ts'
import { auditWithTicket } from '../../protocol/audit/public-audit.ts'
import { tagPieces } from '../../protocol/audit/tagging.ts'
import { entryRecord } from '../../protocol/log/entry.ts'
import { damageStripe, MiB, Scene } from '../support/audit-scene.ts'

// The figures in docs/reference/performance.md. Bytes are asserted. Times are only reported.

const random = seededRandom('audit costs')
let scene, id, piece

before(async () => {
  scene = await Scene.start({ storage: 9, auditors: 1 })
  await scene.network.stop('auditor-1')
})
after(() => scene[Symbol.asyncDispose]())

const bytesOf = (calls) =>
  calls.reduce((sum, { request, replyBytes, body }) => sum + encodeRecord(request).length + replyBytes + body.length, 0)

async function cpuMsOf(work) {
  const start = process.cpuUsage()
  await work()
  const { user, system } = process.cpuUsage(start)
  return Math.round((user + system) / 100) / 10
}

test('a token catches damage to 1% of a piece at least 99 times in 100', (t) => {
  const shape = shapeOf({ size: MiB, k: 1 })
  const blocks = Array.from({ length: shape.stripes }, () => random(shape.blockBytes))
  const wordsPerBlock = Math.ceil(shape.blockBytes / wordBytes)
  const words = Array.from({ length: shape.stripes * wordsPerBlock }, (_, word) => word)
  const maker = new BatchMaker(shape, 4000, random)
  maker.add(
    0,
    blocks.map((block) => [block]),
  )
  const { key, tokens } = maker.finish()
  for (const share of [0, 0.001, 0.005, 0.01, 0.02]) {
    const damaged = blocks.map((block) => Buffer.from(block))
    for (const word of sample(random, words, Math.round(share * words.length)))
      damaged[Math.floor(word / wordsPerBlock)][(word % wordsPerBlock) * wordBytes] ^= 1
    const caught = tokens.filter((token, i) => {
      const answer = new TokenAnswer(challengeOf(key, i), shape)
      for (const stripe of answer.stripes) answer.add(stripe, damaged[stripe])
      return !equalBytes(answer.finish(), predictAnswer(token, 0))
    }).length
    t.diagnostic(`${share * 100}% of the words changed: caught ${caught} of ${tokens.length}`)
    if (share === 0) assert.equal(caught, 0)
    if (share >= 0.01) assert.ok(caught >= 0.99 * tokens.length)
  }
})

test('tokens take under 0.5% of a segment', async (t) => {
  using seen = scene.record()
  id = await scene.put('file', random(8 * MiB))
  piece = (await scene.pieces(id))[0]
  const actions = seen.of('log.accept').flatMap(({ request }) => entryRecord.peek(request.entry.signed).actions)
  const [{ tokens, segment }] = actions.find(({ type }) => type === 'store').stored
  t.diagnostic(
    `a segment of ${segment.size} bytes, pieces of ${piece.shape.pieceBytes}: ${tokensPerBatch} tokens in ${tokens.length} bytes`,
  )
  assert.ok(2 * tokens.length < 0.005 * segment.size)
})

test('an audit moves under 1 KiB a piece, and a full one k pieces', async (t) => {
  using sampled = scene.record()
  await auditVault(scene.open)
  const challenges = sampled.of('audits.challenge')
  t.diagnostic(`a challenge and its answer: ${bytesOf(challenges) / 8} bytes, the answer ${challenges[0].replyBytes}`)
  t.diagnostic(
    `a roll call: ${bytesOf(sampled.of('audits.holdings').slice(0, 1))} bytes a peer; a codeword: ${bytesOf(sampled.of('codewords.fetch').slice(0, 1))}`,
  )
  assert.ok(bytesOf(challenges) / 8 < 1024)
  using full = scene.record()
  await auditVault(scene.open, { full: true })
  t.diagnostic(`a full audit: ${bytesOf(full.of('pieces.read')) / piece.shape.pieceBytes} pieces`)
  assert.equal(full.bytesRead(), 4 * piece.shape.pieceBytes)
})

test('a repair moves k pieces, or k blocks for one stripe, and none through the verifier', async (t) => {
  const [first, second, third] = await scene.pieces(id)
  const damages = {
    'one damaged stripe': [() => damageStripe(first, 5), piece.shape.blockBytes],
    'a deleted file': [() => rmSync(second.file), piece.shape.pieceBytes],
    'a lost peer': [() => scene.network.stop(third.peer), piece.shape.pieceBytes],
  }
  for (const [name, [damage, unitBytes]] of Object.entries(damages)) {
    await damage()
    using seen = scene.record()
    assert.deepEqual((await repairVault(scene.open)).unrepaired, [])
    const own = seen.calls.filter(({ from }) => from === scene.client.device)
    t.diagnostic(
      `${name}: ${bytesOf(seen.of('pieces.read'))} bytes between peers, ${bytesOf(own)} to and from the verifier`,
    )
    assert.equal(seen.bytesRead(), 4 * unitBytes)
    assert.equal(
      seen.bytesRead(({ from }) => from === scene.client.device),
      0,
    )
  }
})

test("a writer's tokens are made for every large segment", async (t) => {
  const sealed = new SealedSegment(id, { number: 1, key: random(32) }, 4, random(16 * MiB))
  using audits = new WriterAudits(scene.open, new AbortController().signal)
  const times = []
  for (let i = 0; i < 21; i++)
    times.push(await cpuMsOf(async () => assert.ok((await audits.prepare(sealed, [])).tokens)))
  t.diagnostic(`both batches for 16 MiB, sealed and stored: median ${times.sort((a, b) => a - b)[10]} ms of CPU`)
  const bytes = random(64 * MiB)
  const putMs = await cpuMsOf(() => scene.vault.put('timed', bytes))
  t.diagnostic(`a put, with the peers' work and without the transport's: ${putMs / 4} ms of CPU for 16 MiB`)
})

test('a public proof stays under 70 KiB', async (t) => {
  await scene.create({ publicAudit: true })
  const tagged = await scene.put('file', random(8 * MiB))
  const { session } = scene.open
  const { state } = scene.open.log
  const segment = await scene.placement(tagged)
  const ticket = await signTicket(scene.open)
  using seen = scene.record()
  let report
  const auditMs = await cpuMsOf(async () => {
    report = await auditWithTicket({ ...session, ticket }, state.committee.servers)
  })
  assert.deepEqual([report.checked, report.failed], [8, []])
  const proofBytes = encodeRecord(seen.of('audits.prove')[0].reply.proof).length
  assert.ok(proofBytes < 70 * 1024)

  const sealed = new SealedSegment(tagged, { number: 1, key: random(32) }, 4, random(segment.size))
  const windows = [{ firstStripe: 0, stripes: sealed.stripes() }]
  const order = { state, segment, holders: segment.holders, windows, signal: new AbortController().signal }
  const books = openBooks(session)
  const taggingMs = await cpuMsOf(() => tagPieces(session, books, order)).finally(() => books.close())
  t.diagnostic(
    `tagging 8 pieces of ${segment.size} bytes of data: ${taggingMs} ms of CPU, ${spanCount(sealed.shape)} tags a piece`,
  )
  t.diagnostic(`a proof: ${proofBytes} bytes; 8 proofs and their check: ${auditMs} ms of CPU`)
})
