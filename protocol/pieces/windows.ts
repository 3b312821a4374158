import { messageOf } from '../../crypto/errors.ts'
import { prefetch } from '../../platform/turns.ts'
import type { Collector } from './collector.ts'
import { stripesPerWindow } from './protocol.ts'

const windowsAhead = 2

/** The holders that were asked, not this host, kept the blocks from being collected. */
export class SourcesFailed extends Error {}

/** Consecutive stripes, each as its k blocks. */
export interface Window {
  firstStripe: number
  stripes: Uint8Array[][]
}

/** Runs of at most `step` stripes that cover a piece. */
export function runsOf(stripes: number, step: number): { firstStripe: number; count: number }[] {
  return Array.from({ length: Math.ceil(stripes / step) }, (_, i) => ({
    firstStripe: i * step,
    count: Math.min(step, stripes - i * step),
  }))
}

export async function collectWindow(
  collector: Collector,
  firstStripe: number,
  count: number,
  signal: AbortSignal,
): Promise<Window> {
  const { k } = collector.shape
  const blocks = await collector.blocks(firstStripe * k, (firstStripe + count) * k, signal).catch((cause: unknown) => {
    throw signal.aborted ? cause : new SourcesFailed(messageOf(cause), { cause })
  })
  return { firstStripe, stripes: Array.from({ length: count }, (_, i) => blocks.slice(i * k, (i + 1) * k)) }
}

/** A segment's verified ciphertext, a window at a time. */
export function stripeWindows(collector: Collector, signal: AbortSignal): AsyncGenerator<Window> {
  const { k, stripes } = collector.shape
  return prefetch(runsOf(stripes, stripesPerWindow(k)), windowsAhead, ({ firstStripe, count }) =>
    collectWindow(collector, firstStripe, count, signal),
  )
}
