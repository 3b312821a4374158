import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { InvalidError, systemCodeOf, UnavailableError } from '../crypto/errors.ts'
import type { News } from './problems.ts'

export const hookWithinMs = 30_000

export interface Alert extends News {
  /** The peer or gateway that speaks. */
  source: string
}

/** A way to reach a human. Its errors go to the log, so they hold nothing of its address or arguments. */
export interface Hook {
  name: 'command' | 'webhook'
  send(alert: Alert, signal: AbortSignal): Promise<void>
}

export interface HookSettings {
  /** A program and its arguments. */
  command?: readonly string[] | undefined
  webhook?: URL | undefined
}

/** The error does not quote the text, which may hold a secret. */
export function parseWebhook(text: string): URL {
  const url = URL.parse(text.trim())
  if (url && ['http:', 'https:'].includes(url.protocol) && !/\s/.test(text.trim())) return url
  throw new InvalidError('the webhook is not a URL. Write it like https://example.org/hook, on one line.')
}

const headings = { problem: 'needs a human', over: 'no longer has this problem', test: 'sends a test' }
const messageFor = ({ source, state, text }: Alert) => `Strew on ${source} ${headings[state]}: ${text}`
const causeOf = (error: unknown) => systemCodeOf(error) ?? 'an error with no code'

function commandHook([program = '', ...args]: readonly string[], output: 'ignore' | 2): Hook {
  return {
    name: 'command',
    async send(alert, signal) {
      // Strew's own variables may hold a recovery code or a passphrase.
      const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('STREW_'))
      const env = {
        ...Object.fromEntries(inherited),
        STREW_ALERT_SOURCE: alert.source,
        STREW_ALERT_STATE: alert.state,
        STREW_ALERT_KEY: alert.key,
        STREW_ALERT_TEXT: alert.text,
      }
      // In a process group of its own, so that what it has started ends with it.
      const child = spawn(program, args, { env, stdio: ['pipe', output, output], detached: true })
      const kill = () => {
        try {
          if (child.pid) process.kill(-child.pid, 'SIGKILL')
        } catch {
          child.unref()
        }
      }
      signal.addEventListener('abort', kill)
      // A command need not read its input.
      child.stdin?.on('error', () => {}).end(`${messageFor(alert)}\n`)
      const [code, killedBy] = await once(child, 'exit')
        .catch((error: unknown) => {
          throw new UnavailableError(`it did not start (${causeOf(error)}). Name a program that this user may run`)
        })
        .finally(() => signal.removeEventListener('abort', kill))
      if (code !== 0) throw new UnavailableError(`it ended with ${code ?? killedBy}`)
    },
  }
}

function webhookHook(url: URL): Hook {
  return {
    name: 'webhook',
    async send(alert, signal) {
      const { request } = url.protocol === 'https:' ? await import('node:https') : await import('node:http')
      const { source, state, key, text } = alert
      const body = JSON.stringify({ source, state, key, problem: text, text: messageFor(alert) })
      const status = await new Promise<number>((resolve, reject) => {
        const options = { method: 'POST', headers: { 'content-type': 'application/json' }, agent: false, signal }
        const sent = request(url, options, (response) => {
          resolve(response.statusCode ?? 0)
          response.destroy()
        })
        sent.on('error', reject).end(body)
      }).catch((error: unknown) => {
        throw new UnavailableError(`it was not reached (${causeOf(error)})`)
      })
      if (status < 200 || status > 299) throw new UnavailableError(`it answered with status ${status}`)
    },
  }
}

/** What a command prints may hold a secret too, so it is shown only to someone who asks. */
export function hooksOf({ command, webhook }: HookSettings, { showOutput = false } = {}): Hook[] {
  return [
    ...(command ? [commandHook(command, showOutput ? 2 : 'ignore')] : []),
    ...(webhook ? [webhookHook(webhook)] : []),
  ]
}
