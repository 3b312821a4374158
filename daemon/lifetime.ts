import { once } from 'node:events'
import { messageOf } from '../crypto/errors.ts'
import { systemClock } from '../platform/clock.ts'
import { printable } from '../platform/terminal.ts'
import { DaemonJournal } from './journal.ts'
import { returnFreeMemory } from './memory.ts'

export const stopWithinMs = 20_000
const lingerMs = 5000

export async function aborted(signal: AbortSignal): Promise<void> {
  if (!signal.aborted) await once(signal, 'abort')
}

/** Runs a daemon until SIGINT or SIGTERM, which abort its signal. A second signal, or a slow stop, ends it at once. */
export async function runUntilSignalled(
  daemon: (journal: DaemonJournal, signal: AbortSignal) => Promise<void>,
): Promise<void> {
  const journal = new DaemonJournal(systemClock, (line) => process.stderr.write(`${printable(line)}\n`))
  const stopping = new AbortController()
  const giveUp = (reason: string) => {
    journal.warn('stopped without finishing', { reason })
    // An orderly exit waits for the thread that a stalled TPM holds.
    process.kill(process.pid, 'SIGKILL')
  }
  let cancelDeadline = () => {}
  for (const name of ['SIGINT', 'SIGTERM'] as const) {
    let firstAtMs: number | undefined
    process.on(name, () => {
      // A terminal's Ctrl-C arrives twice when the launcher passes it on, so a repeat within a second is the same one.
      firstAtMs ??= systemClock.elapsed()
      if (systemClock.elapsed() - firstAtMs > 1000) giveUp(`a second ${name}`)
      if (stopping.signal.aborted) return
      journal.info('stopping', { signal: name })
      cancelDeadline = systemClock.after(stopWithinMs, () => giveUp('stopping took too long'))
      stopping.abort(new Error('the daemon is stopping'))
    })
  }
  // A log that cannot be written, or a promise that a library left behind, is no reason to stop serving.
  process.stderr.on('error', () => journal.count('log_errors_total'))
  process.on('unhandledRejection', (error) => journal.warn('unhandled rejection', { reason: messageOf(error) }))
  try {
    using _trimming = await returnFreeMemory()
    await daemon(journal, stopping.signal)
  } catch (error) {
    if (error !== stopping.signal.reason) throw error
  } finally {
    cancelDeadline()
    setTimeout(() => giveUp('something still ran after the stop'), lingerMs).unref()
  }
  journal.info('stopped')
}
