import { present } from '../../crypto/errors.ts'

export interface Figure {
  name: string
  value: number
  unit: string
}

/** A target bounds the ratio of a figure to its baseline, or the figure itself where it has none. */
export type Target = { atLeast: number } | { atMost: number }

export interface Result extends Figure {
  baseline?: Figure | undefined
  ratio?: number | undefined
  target?: Target | undefined
  met?: boolean | undefined
  /** Of the client and all peers together, in one run. */
  cpuSeconds?: number | undefined
}

export function median(values: readonly number[]): number {
  const sorted = values.toSorted((a, b) => a - b)
  return (present(sorted[(sorted.length - 1) >> 1]) + present(sorted[sorted.length >> 1])) / 2
}

export const medianOf = <Key extends string>(runs: readonly Record<Key, number>[], key: Key) =>
  median(runs.map((run) => run[key]))

export function result(
  figure: Figure,
  { baseline, target, cpuSeconds }: Pick<Result, 'baseline' | 'target' | 'cpuSeconds'> = {},
): Result {
  const ratio = baseline && figure.value / baseline.value
  const judged = ratio ?? figure.value
  const met = target && ('atLeast' in target ? judged >= target.atLeast : judged <= target.atMost)
  return { ...figure, baseline, ratio, target, met, cpuSeconds }
}

export const rate = (name: string, bytes: number, seconds: number): Figure => ({
  name,
  value: bytes / 1e6 / seconds,
  unit: 'MB/s',
})
export const time = (name: string, seconds: number): Figure => ({ name, value: seconds, unit: 's' })
export const megabytes = (name: string, bytes: number): Figure => ({ name, value: bytes / 1e6, unit: 'MB' })

export async function timed(work: () => unknown): Promise<number> {
  const startMs = performance.now()
  await work()
  return (performance.now() - startMs) / 1000
}
