import assert from 'node:assert/strict'
import { test } from 'node:test'
import { Pace } from '../../network/pace.ts'
import { sleep } from '../../platform/clock.ts'
import { Dice } from '../../simulations/experiments/dice.ts'
import { inVirtualTime } from '../../simulations/experiments/virtual-time.ts'
import { MiB } from '../support/bytes.ts'

/** Sends 1,000 parts of 1 MiB through one queue, on a virtual clock. */
const sendOver = ({ megabits, roundTripMs }) =>
  inVirtualTime(new Dice('pace'), async (clock) => {
    const pace = new Pace(clock)
    const partMs = (8 * MiB) / (1000 * megabits)
    let [freeAtMs, longestWaitMs] = [0, 0]
    const send = () => {
      const waitMs = Math.max(0, freeAtMs - clock.elapsed())
      longestWaitMs = Math.max(longestWaitMs, waitMs)
      freeAtMs = clock.elapsed() + waitMs + partMs
      return sleep(clock, waitMs + partMs + roundTripMs)
    }
    const transfer = { peer: 'peer', bytes: MiB, patienceMs: 1000, onLate() {} }
    await Promise.all(Array.from({ length: 1000 }, () => pace.run(transfer, send)))
    return { busyShare: (1000 * partMs) / clock.elapsed(), longestWaitMs }
  })

for (const link of [
  { megabits: 100, roundTripMs: 1 },
  { megabits: 100, roundTripMs: 600 },
  { megabits: 1000, roundTripMs: 150 },
]) {
  test(`a link of ${link.megabits} Mbit/s and ${link.roundTripMs} ms stays full, and its queue short`, async () => {
    const { busyShare, longestWaitMs } = await sendOver(link)
    assert.ok(busyShare > 0.9, `it was busy for ${busyShare} of the time`)
    // The limit overshoots by what comes back before the queue shows, which is a round trip of bytes.
    assert.ok(longestWaitMs < 600 + link.roundTripMs, `a call could wait ${longestWaitMs} ms`)
  })
}
