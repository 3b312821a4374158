import { InvalidError, messageOf, UnavailableError } from '../crypto/errors.ts'
import { type HookSettings, hooksOf, hookWithinMs } from '../daemon/hooks.ts'
import { systemClock, within } from '../platform/clock.ts'
import { type JsonOption, report } from './output.ts'

const news = { state: 'test', key: 'test', text: 'alerts reach you. Nothing is wrong.' } as const

/** Tries each hook once. `howToSet` is the advice for someone who has none. */
export async function sendTestAlert(options: JsonOption, settings: HookSettings, source: string, howToSet: string) {
  const hooks = hooksOf(settings, { showOutput: true })
  if (hooks.length === 0) throw new InvalidError(`there is nowhere to send an alert. ${howToSet}`)
  // The command is in a process group of its own, which Ctrl-C does not reach.
  const interrupted = new AbortController()
  process.once('SIGINT', () => {
    interrupted.abort()
    process.kill(process.pid, 'SIGINT')
  })
  const sent: string[] = []
  const failures: string[] = []
  for (const { name, send } of hooks) {
    await within(systemClock, hookWithinMs, interrupted.signal, (signal) => send({ ...news, source }, signal)).then(
      () => sent.push(name),
      (error: unknown) => failures.push(`the ${name} failed: ${messageOf(error)}.`),
    )
  }
  report(options, { sent }, () => sent.map((name) => `The ${name} took a test alert.`))
  if (failures.length > 0) throw new UnavailableError(`${failures.join('\n')}\nMend that, and run this again.`)
}
