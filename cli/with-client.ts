import { constants } from 'node:os'
import { NotFoundError, UnavailableError } from '../crypto/errors.ts'
import type { Client, Vault } from '../owner-client/index.ts'
import { acceptsExpired } from './accept-expired.ts'
import { warn } from './output.ts'
import { clearProgress } from './progress.ts'

/** After Ctrl-C, how long a command gets to remove its partial files. */
const cleanUpMs = 2000
const maxWarningsPerPeer = 3
const cutOffAdvice =
  'No peer let this device in. If all that it knows have been replaced, get a fresh invitation and run `strew recover INVITE` here.'

/** Runs `work` with a signal that aborts on SIGINT or SIGTERM, and then ends the process as that signal would. */
export async function interruptibly<T>(work: (signal: AbortSignal) => Promise<T>): Promise<T> {
  const interrupted = new AbortController()
  let exitCode = 0
  const stop = (name: 'SIGINT' | 'SIGTERM') => {
    exitCode = 128 + constants.signals[name]
    interrupted.abort(new Error('interrupted'))
    setTimeout(() => process.exit(exitCode), cleanUpMs)
  }
  process.on('SIGINT', stop).on('SIGTERM', stop)
  try {
    return await work(interrupted.signal)
  } finally {
    clearProgress()
    if (exitCode) process.exit(exitCode)
    process.off('SIGINT', stop).off('SIGTERM', stop)
  }
}

/** Opens the device in `STREW_HOME` for one command. Each distinct warning is shown once. */
export function withClient<T>(work: (client: Client, signal: AbortSignal) => Promise<T>): Promise<T> {
  const shown = new Set<string>()
  const counts = new Map<string | undefined, number>()
  return interruptibly(async (signal) => {
    const { openClient } = await import('../owner-client/open-client.ts')
    await using client = await openClient({
      acceptExpired: acceptsExpired(),
      onWarning({ message, peer }) {
        if (shown.has(message) || (peer && (counts.get(peer) ?? 0) >= maxWarningsPerPeer)) return
        shown.add(message)
        counts.set(peer, (counts.get(peer) ?? 0) + 1)
        warn(message)
      },
    })
    try {
      return await work(client, signal)
    } catch (error) {
      if (!(error instanceof UnavailableError && client.isCutOff)) throw error
      throw new UnavailableError(`${error.message}\n${cutOffAdvice}`, { cause: error })
    }
  })
}

/** The vault that has this name now, or else a removed one that can still be restored. */
export function currentOrRemoved(client: Client, name: string): Promise<Vault> {
  return client.currentVault(name).catch((error: unknown) => {
    if (error instanceof NotFoundError) return client.vault(name, { removed: true })
    throw error
  })
}

export function withVault<T>(
  name: string,
  work: (vault: Vault, signal: AbortSignal, client: Client) => Promise<T>,
): Promise<T> {
  return withClient(async (client, signal) => work(await client.currentVault(name), signal, client))
}
