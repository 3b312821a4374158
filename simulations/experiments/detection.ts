import { publicTagBytes, spanCount, taggedPieceSchema } from '../../crypto/audit/public-formats.ts'
import { type PieceShape, samplePositions } from '../../crypto/audit/sampling.ts'
import {
  answerBytes,
  challengeOf,
  predictAnswer,
  samplesPerToken,
  TokenAnswer,
  TokenMaker,
  tokensPerBatch,
  wordBytes,
} from '../../crypto/audit/tokens.ts'
import { equalBytes, toHex } from '../../crypto/bytes.ts'
import { drawPoint, rowOf } from '../../crypto/erasure/code.ts'
import { combine } from '../../crypto/erasure/kernel.ts'
import { present, StrewError } from '../../crypto/errors.ts'
import { Dice } from './dice.ts'
import { type Experiment, pairsOf, type Row, stepThrough, wholeNumber } from './experiment.ts'
import { atLeastOnce, columnsOf, countOf, proportion, shownRate, sum } from './statistics.ts'

const [k, n] = [4, 8]
const shape: PieceShape = { stripes: 25, blockBytes: 64_000 }
const pieceBytes = shape.stripes * shape.blockBytes
const words = pieceBytes / wordBytes

const blockOf = (piece: Uint8Array, stripe: number) =>
  piece.subarray(stripe * shape.blockBytes, (stripe + 1) * shape.blockBytes)

/** A segment, coded by the product, and audits of whatever its peers claim to hold. */
class AuditedSegment {
  readonly sources: Uint8Array[]
  readonly points = Array.from({ length: k }, (_, point) => point)
  readonly pieces: Uint8Array[]

  constructor(dice: Dice) {
    this.sources = this.points.map(() => dice.random(pieceBytes))
    while (this.points.length < n) this.points.push(drawPoint(k, this.points, dice.random))
    this.pieces = this.encode(this.sources)
  }

  encode(sources: readonly Uint8Array[]): Uint8Array[] {
    return combine(
      this.points.map((point) => rowOf(point, k)),
      sources,
    )
  }

  /** Spends one fresh token on the given peers, and returns those whose answer is wrong. */
  audit(held: ReadonlyMap<number, Uint8Array>, samples: number, dice: Dice): number[] {
    const batchKey = dice.random(32)
    const maker = new TokenMaker(batchKey, shape, k, { count: 1, samples })
    for (let stripe = 0; stripe < shape.stripes; stripe++) {
      maker.add(
        stripe,
        this.sources.map((source) => blockOf(source, stripe)),
      )
    }
    const token = present(maker.finish()[0])
    return [...held].flatMap(([peer, piece]) => {
      const answer = new TokenAnswer(challengeOf(batchKey, 0), shape, samples)
      for (const stripe of answer.stripes) answer.add(stripe, blockOf(piece, stripe))
      return equalBytes(answer.finish(), predictAnswer(token, present(this.points[peer]))) ? [] : [peer]
    })
  }
}

function flipBits(piece: Uint8Array, offsets: Iterable<number>, dice: Dice): Uint8Array {
  const damaged = new Uint8Array(piece)
  for (const at of offsets) damaged[at] = present(damaged[at]) ^ (1 << dice.below(8))
  return damaged
}

/** One byte in each of a random share of the words. */
function wordOffsets(share: number, dice: Dice): Int32Array {
  const chosen = samplePositions(dice.random, words, Math.round(share * words))
  return chosen.map((word) => word * wordBytes + dice.below(wordBytes))
}

const damageWords = (piece: Uint8Array, share: number, dice: Dice) => flipBits(piece, wordOffsets(share, dice), dice)

const patterns: Record<string, (piece: Uint8Array, dice: Dice) => Uint8Array> = {
  'one bit in each of 1% of the words': (piece, dice) => damageWords(piece, 0.01, dice),
  '1% of the bytes, scattered': (piece, dice) =>
    flipBits(piece, samplePositions(dice.random, pieceBytes, pieceBytes / 100), dice),
  '1% of the bytes, zeroed in one run': (piece) => new Uint8Array(piece).fill(0, pieceBytes / 2, pieceBytes * 0.51),
  'one block of 25, zeroed': (piece) => new Uint8Array(piece).fill(0, 0, shape.blockBytes),
  'a single bit': (piece, dice) => flipBits(piece, [dice.below(pieceBytes)], dice),
}

function detectionRate(segment: AuditedSegment, damaged: Uint8Array, samples: number, trials: number, dice: Dice) {
  const held = new Map([[n - 1, damaged]])
  return proportion(
    countOf(trials, () => segment.audit(held, samples, dice).length > 0),
    trials,
  )
}

/** Colluding peers hold a consistent code of altered sources, which no comparison among pieces could expose. */
function naming(segment: AuditedSegment, culprits: number, collude: boolean, trials: number, dice: Dice) {
  const offsets = wordOffsets(0.01, dice)
  const inStep = segment.encode(segment.sources.map((source) => flipBits(source, offsets, dice)))
  const guilty = new Set(samplePositions(dice.random, n, culprits))
  const held = segment.pieces.map((piece, peer): [number, Uint8Array] => [
    peer,
    guilty.has(peer) ? (collude ? present(inStep[peer]) : damageWords(piece, 0.01, dice)) : piece,
  ])
  const named = Array.from({ length: trials }, () => segment.audit(new Map(held), samplesPerToken, dice))
  const exact = named.filter((peers) => peers.length === culprits && peers.every((peer) => guilty.has(peer)))
  return {
    culprits,
    collude,
    trials,
    ...columnsOf('exactlyNamed', proportion(exact.length, trials)),
    honestAccused: named.flat().filter((peer) => !guilty.has(peer)).length,
  }
}

/** Makes and verifies a real proof for each size of piece. */
async function costs(dice: Dice): Promise<Row[]> {
  const { failedProofs, prove, Tagger, TagKey } = await import('../../crypto/audit/public-proof.ts')
  const tagger = await Tagger.from(dice.random(32))
  const key = await TagKey.from(tagger.publicKey())
  const rows: Row[] = []
  for (const bytes of [2 ** 12, 2 ** 16, 2 ** 20, 2 ** 24]) {
    const blockBytes = Math.min(bytes, 2 ** 16)
    const [vault, segment] = [toHex(dice.random(32)), toHex(dice.random(16))]
    const piece = taggedPieceSchema.parse({
      vault,
      segment,
      point: 0,
      shape: { stripes: bytes / blockBytes, blockBytes },
    })
    const challenge = { seed: dice.random(32), pieces: [piece] }
    const read = async (_: unknown, { index }: { index: number }) => {
      const block = dice.random(blockBytes)
      return { bytes: block, tag: tagger.tag(piece, index, block) }
    }
    const proof = await prove(key, challenge, read, dice.random)
    if ((await failedProofs([{ key, challenge, proof }], dice.random)).length > 0) {
      throw new StrewError('an honest public proof failed to verify')
    }
    const exchange = challenge.seed.length + answerBytes
    const tokenBytes = (tokensPerBatch * k * answerBytes) / n
    const methods: [string, number, number][] = [
      ['token', exchange, tokenBytes],
      ['token, with its renewal', exchange + (k * bytes) / (n * tokensPerBatch), tokenBytes],
      [
        'public proof',
        challenge.seed.length + sum(Object.values(proof).map(({ length }) => length)),
        spanCount(piece.shape) * publicTagBytes,
      ],
      ['full download', bytes, 0],
    ]
    rows.push(
      ...methods.map(([method, movedBytes, storedBytes]) => ({ method, pieceBytes: bytes, movedBytes, storedBytes })),
    )
  }
  return rows
}

export const detection: Experiment<{ trials: number }> = {
  question: 'How surely does an audit catch damage and name the peer, and what does it cost?',
  method:
    `The product's tokens audit a real ${k} of ${n} segment with pieces of ${words} words, with a fresh token for ` +
    "every trial. Costs count the schemes' own bytes; a renewal fetches k pieces for one batch. Left out: the " +
    "messages' framing and signatures, and peers that fetch a missing piece in order to answer.",
  settings: { trials: wholeNumber('audits for each case', 1, 100_000, 1000) },

  async run({ trials }, run) {
    const segment = new AuditedSegment(new Dice(run.seed, 'segment'))
    const piece = present(segment.pieces[n - 1])
    const cases = pairsOf([0.001, 0.01, 0.05], [10, 30, 100, 200, 300, 460, samplesPerToken, 1000])
    const rates = stepThrough(run, [0, 0.45], cases, ([damage, samples]) => {
      const dice = new Dice(run.seed, 'rate', damage, samples)
      return { damage, samples, rate: detectionRate(segment, damageWords(piece, damage, dice), samples, trials, dice) }
    })
    const byPattern = stepThrough(run, [0.45, 0.6], Object.entries(patterns), ([pattern, spoil]) => {
      const dice = new Dice(run.seed, pattern)
      const rate = detectionRate(segment, spoil(piece, dice), samplesPerToken, trials, dice)
      return { pattern, trials, ...columnsOf('detected', rate) }
    })
    const namingTrials = Math.ceil(trials / 4)
    const guilt = [...pairsOf([0, 1, 4, n], [false]), ...pairsOf([n], [true])]
    const named = stepThrough(run, [0.6, 0.8], guilt, ([culprits, collude]) =>
      naming(segment, culprits, collude, namingTrials, new Dice(run.seed, 'naming', culprits, Number(collude))),
    )
    const atOnePercent = rates.filter(({ damage, samples }) => damage === 0.01 && samples >= 300 && samples < 1000)
    const product = present(atOnePercent.find(({ samples }) => samples === samplesPerToken)).rate
    const honestAccused = sum(named.map((row) => row.honestAccused))
    return {
      findings: [
        ...atOnePercent.map(({ samples, rate }) => `${samples} samples catch damage to 1% in ${shownRate(rate)}.`),
        `Strew takes ${samplesPerToken}. It accused ${honestAccused} honest peers in ${named.length * namingTrials} audits.`,
      ],
      summary: { ...columnsOf('detectionRate', product), honestAccused },
      tables: [
        {
          name: 'bySamples',
          title: 'Detection by damage and samples',
          rows: rates.map(({ damage, samples, rate }) => ({
            damage,
            samples,
            trials,
            ...columnsOf('detected', rate),
            predicted: atLeastOnce(damage, samples),
          })),
          figures: [
            {
              title: 'Measured detection. The lines show 1 − (1 − f)^r, where f is the damaged share of the words.',
              x: { column: 'samples', label: 'r: words sampled', scale: 'log' },
              y: { column: 'detected', label: 'Audits that catch it' },
              series: 'damage',
              theory: 'predicted',
            },
          ],
        },
        { name: 'byPattern', title: `Detection by pattern, at ${samplesPerToken} samples`, rows: byPattern },
        { name: 'naming', title: 'Naming the culprits, each with 1% of its words damaged', rows: named },
        {
          name: 'costs',
          title: 'Bytes for each piece',
          rows: await costs(new Dice(run.seed, 'costs')),
          figures: [
            {
              title: 'Traffic for one audit of one piece',
              x: { column: 'pieceBytes', label: 'Size of the piece (bytes)', scale: 'log' },
              y: { column: 'movedBytes', label: 'Bytes moved', scale: 'log' },
              series: 'method',
            },
          ],
        },
      ],
    }
  },
}
