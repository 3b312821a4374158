import { ConflictError, messageOf } from '../crypto/errors.ts'
import type { VaultId } from '../crypto/ids.ts'
import { lockFolder } from '../network/authority/folder-lock.ts'
import { repeat } from '../platform/clock.ts'
import type { Client } from './client.ts'
import type { PruneReport } from './tasks/upkeep/prune.ts'
import { prunePays } from './tasks/upkeep/prune-pays.ts'
import type { Vault } from './vault.ts'

const lookEveryMs = 10_000
/** Other devices' writes show in the index only once the logs are read. That is done every `audit.every`, or at least: */
const maxListEveryMs = 3_600_000
/** A vault rests this many times as long as its look and its prune took. */
const restFactor = 50
/** After a prune that failed or did not help, a vault rests twice as long each time. */
const firstSetbackMs = 60_000
const maxSetbackMs = 86_400_000

export interface PruningOptions {
  onPruned?: ((vault: Vault, report: PruneReport) => void) | undefined
}

interface Rest {
  /** A vault that was found not to need a prune is looked at again once its log has grown, or at the next listing. */
  idleAtSeq: number | undefined
  untilMs: number
  setbackMs: number
}

class Pruner {
  readonly #client: Client
  readonly #options: PruningOptions
  readonly #signal: AbortSignal
  readonly #rests = new Map<VaultId, Rest>()
  #listedAtMs = Number.NEGATIVE_INFINITY

  constructor(client: Client, options: PruningOptions, signal: AbortSignal) {
    this.#client = client
    this.#options = options
    this.#signal = signal
  }

  async look(): Promise<void> {
    const { clock, ledger, timings, readOnly } = this.#client.session
    if (readOnly) return
    if (clock.elapsed() - this.#listedAtMs >= Math.min(maxListEveryMs, timings().auditEveryMs)) {
      this.#listedAtMs = clock.elapsed()
      for (const rest of this.#rests.values()) rest.idleAtSeq = undefined
      await this.#client.listVaults()
    }
    for (const id of ledger.vaults()) {
      this.#signal.throwIfAborted()
      const vault = this.#client.knownVault(id)
      if (vault?.open.rights.role === 'owner' && vault.open.catalog.profile.name) await this.#tend(vault)
    }
  }

  async #tend(vault: Vault): Promise<void> {
    const { clock } = this.#client.session
    const rest = this.#rests.get(vault.id)
    const startMs = clock.elapsed()
    if (rest && (startMs < rest.untilMs || rest.idleAtSeq === vault.head.seq)) return
    const { seq } = vault.head
    const outcome = await this.#pruneIfItPays(vault).catch((error: unknown) => {
      this.#signal.throwIfAborted()
      const { name, argument } = vault.open.naming
      vault.open.warn(
        `cannot prune "${name}": ${messageOf(error)}\nIt is tried again later, or run: strew prune ${argument}`,
      )
      return 'futile'
    })
    const setbackMs = outcome === 'futile' ? Math.min(maxSetbackMs, 2 * (rest?.setbackMs ?? 0) || firstSetbackMs) : 0
    const restMs = Math.min(maxSetbackMs, Math.max(setbackMs, restFactor * (clock.elapsed() - startMs)))
    const idleAtSeq = outcome === 'idle' ? seq : undefined
    this.#rests.set(vault.id, { idleAtSeq, untilMs: clock.elapsed() + restMs, setbackMs })
  }

  async #pruneIfItPays(vault: Vault): Promise<'idle' | 'busy' | 'pruned' | 'futile'> {
    if (!prunePays(vault.open)) return 'idle'
    using lock = this.#lock()
    if (!lock) return 'busy'
    // Another device may have pruned already.
    await vault.sync()
    if (!prunePays(vault.open)) return 'idle'
    const report = await vault.prune({ signal: this.#signal })
    this.#options.onPruned?.(vault, report)
    const hasHelped = report.freedBytes + report.repackedBytes + report.mergedSegments > 0
    return hasHelped || !prunePays(vault.open) ? 'pruned' : 'futile'
  }

  /** Nothing, while another process on this home folder prunes. */
  #lock(): Disposable | undefined {
    try {
      return lockFolder(this.#client.session.disk, 'another process prunes', 0, 'prune.lock')
    } catch (error) {
      if (error instanceof ConflictError) return undefined
      throw error
    }
  }
}

/**
 * Prunes the user's own vaults whenever that pays, one at a time, until the result is disposed of. Do that before the
 * client is closed. Failures go to the client's `onWarning`.
 */
export function keepPruned(client: Client, options: PruningOptions = {}): AsyncDisposable {
  const { clock, warn } = client.session
  const stopping = new AbortController()
  const pruner = new Pruner(client, options, stopping.signal)
  const running = repeat(
    clock,
    () => lookEveryMs,
    stopping.signal,
    () => pruner.look(),
    (error) => warn({ message: `cannot look for vaults to prune: ${messageOf(error)}` }),
  )
  return {
    async [Symbol.asyncDispose]() {
      stopping.abort()
      await running
    },
  }
}
