import { concat } from 'uint8arrays/concat'
import { equalBytes } from '../../crypto/bytes.ts'
import { drawPoint, rowOf } from '../../crypto/erasure/code.ts'
import { combine } from '../../crypto/erasure/kernel.ts'
import { maxDecodes, reconstructStripe, type StripePiece } from '../../crypto/erasure/reconstruct.ts'
import { present } from '../../crypto/errors.ts'
import type { Code } from '../../protocol/placement.ts'
import { Dice } from './dice.ts'
import { type Experiment, type Figure, pairsOf, stepThrough, wholeNumber } from './experiment.ts'
import { binomialTail, columnsOf, mean, proportion, shown, sum } from './statistics.ts'

const blockBytes = 32
const rates = [0, 0.05, 0.1, 0.2, 0.3, 0.4]
/** A failed search on a wide code is slow, so those get a share of the trials. */
const codes = [
  { k: 4, n: 8, share: 1 },
  { k: 3, n: 10, share: 1 },
  { k: 10, n: 30, share: 0.05 },
  { k: 29, n: 80, share: 0.02 },
]

/** Reads as a client does: the k source pieces, then one more piece after each failure. */
function readStripe({ k, n }: Code, rate: number, dice: Dice) {
  const points = Array.from({ length: k }, (_, point) => point)
  const sources = points.map(() => dice.random(blockBytes))
  while (points.length < n) points.push(drawPoint(k, points, dice.random))
  const corrupt = new Set(points.filter(() => dice.chance(rate)))
  const pieces = points.map((point): StripePiece => {
    const block = corrupt.has(point) ? dice.random(blockBytes) : present(combine([rowOf(point, k)], sources)[0])
    return { point, block }
  })

  // A decode that fails stops at its first wrong block, so counting those blocks counts those decodes.
  let failedDecodes = 0
  const isRight = (index: number, block: Uint8Array) => {
    const right = equalBytes(block, present(sources[index]))
    if (!right && block !== pieces[index]?.block) failedDecodes++
    return right
  }
  let fetched = k
  for (; ; fetched++) {
    const result = reconstructStripe(k, pieces.slice(0, fetched), isRight)
    if (result) {
      const guilty = points.slice(0, fetched).filter((point) => corrupt.has(point))
      const mistaken = result.wrong.join() !== guilty.join() || !equalBytes(concat(result.blocks), concat(sources))
      return { read: true, mistaken, extra: fetched - k, decodes: failedDecodes + Math.min(1, result.decodes) }
    }
    if (fetched === n || failedDecodes >= maxDecodes) break
  }
  return { read: false, mistaken: false, extra: fetched - k, decodes: failedDecodes }
}

const figure = (title: string, y: Figure['y'], theory?: string): Figure => ({
  title,
  x: { column: 'corruptShare', label: 'Chance that a piece is corrupt' },
  y,
  series: 'code',
  theory,
})

export const corruption: Experiment<{ trials: number }> = {
  question: 'What does a read cost as more pieces are silently corrupt?',
  method:
    "The product's code encodes a stripe and reconstructs it. Each piece is corrupt by an independent chance. The " +
    `reader fetches one more piece after each failure, and gives up after ${maxDecodes} failed decodes in all. ` +
    'Left out: a client that remembers the culprits, and so pays this once for a segment rather than for each stripe.',
  settings: { trials: wholeNumber('stripes for each case; wide codes get fewer', 2, 100_000, 1000) },

  run({ trials }, run) {
    const rows = stepThrough(run, [0, 1], pairsOf(codes, rates), ([{ k, n, share }, rate]) => {
      const dice = new Dice(run.seed, 'corruption', k, n, rate)
      const reads = Array.from({ length: Math.max(2, Math.round(trials * share)) }, () =>
        readStripe({ k, n }, rate, dice),
      )
      const [extra, decodes] = [mean(reads.map((one) => one.extra)), mean(reads.map((one) => one.decodes))]
      return {
        code: `${k} of ${n}`,
        corruptShare: rate,
        trials: reads.length,
        ...columnsOf('readRate', proportion(reads.filter(({ read }) => read).length, reads.length)),
        possibleRate: binomialTail(n, k, 1 - rate),
        ...columnsOf('extraPieces', extra),
        ...columnsOf('decodes', decodes),
        mistakes: reads.filter(({ mistaken }) => mistaken).length,
      }
    })
    const mistakes = sum(rows.map((row) => row.mistakes))
    return {
      findings: [
        ...rows
          .filter(({ corruptShare }) => corruptShare === 0.2)
          .map(
            ({ code, extraPieces, decodes }) =>
              `With 20% corrupt, ${code} takes ${shown(extraPieces)} extra pieces and ${shown(decodes)} decodes on average.`,
          ),
        `${mistakes} of ${sum(rows.map((row) => row.trials))} reads gave wrong bytes or named the wrong pieces.`,
      ],
      summary: { mistakes },
      tables: [
        {
          name: 'byCorruption',
          title: 'Reads of one stripe',
          rows,
          figures: [
            figure(
              'Reads that succeed. The lines show how often k right pieces exist; dots below them met the bound on decodes.',
              { column: 'readRate', label: 'Stripes read' },
              'possibleRate',
            ),
            figure('Pieces fetched beyond k', { column: 'extraPieces', label: 'Extra pieces, mean' }),
            figure('Decodes', { column: 'decodes', label: 'Decodes, mean', scale: 'log' }),
          ],
        },
      ],
    }
  },
}
