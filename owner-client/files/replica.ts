import { DamagedError, kindOf, NotFoundError, StrewError } from '../../crypto/errors.ts'
import { coalesce, Turns } from '../../platform/turns.ts'
import { ForkError } from '../../protocol/log/forks.ts'
import { isUndone, type VaultState } from '../../protocol/log/state.ts'
import type { VaultLog } from '../../protocol/log/vault-log.ts'
import type { Catalog } from '../parts/catalog/catalog.ts'
import { isOutdated, replay } from '../parts/catalog/replay.ts'
import { scrubIndex } from '../parts/catalog/scrub.ts'
import type { Keyring } from '../parts/keys/keyring.ts'
import type { Warn } from '../parts/naming.ts'
import { rescueAdvice } from '../parts/rescue-advice.ts'
import type { Rights } from '../parts/rights.ts'

export interface ReplicaParts {
  log: VaultLog
  catalog: Catalog
  keyring: Pick<Keyring, 'find'>
  rights: Pick<Rights, 'require'>
  warn: Warn
  /** Fills an empty ledger and catalog from the latest checkpoint, if there is one. */
  loadCheckpoint(): Promise<void>
  /** Told each time that the catalog has caught up with the ledger. */
  onRead(): void
}

/** Keeps this device's copy of a vault, which is its ledger and its catalog, in step with the log. */
export class Replica {
  /** Set while the last read found the log forked or rolled back. */
  fork: ForkError | undefined
  #hasWarnedOfFork = false
  readonly #parts: ReplicaParts
  readonly #turns = new Turns<'start'>()

  constructor(parts: ReplicaParts) {
    this.#parts = parts
  }

  get #isRotten(): boolean {
    const { ledger, vault } = this.#parts.log
    return ledger.isRotten(vault)
  }

  /** Runs `work` once more if it met rot in the index, which the log then mends. */
  async #despiteRot<T>(work: () => Promise<T>): Promise<T> {
    try {
      const result = await work()
      if (!this.#isRotten) return result
    } catch (error) {
      if (!this.#isRotten) throw error
    }
    await this.#startOver()
    return work()
  }

  /** Brings the ledger and the catalog up to every write that was acknowledged before the call. */
  sync(): Promise<VaultState> {
    const { log, catalog, rights, loadCheckpoint } = this.#parts
    return this.#despiteRot(async () => {
      if (!log.ledger.state(log.vault)?.head.seq && !this.#isRotten) await this.#turns.take('start', loadCheckpoint)
      const state = await this.syncLog()
      if (state.removal?.purged) throw new NotFoundError('the vault was removed')
      rights.require('read', 'owner', 'writer', 'reader')
      await this.readEntries()
      if (state.epochs.length === 0 || catalog.profile.name) return log.state
      scrubIndex(log.ledger)
      throw new DamagedError(`the key to the vault's first entries is missing.\n${rescueAdvice(log.vault)}`)
    })
  }

  /** As `sync`, but where the log has forked it warns, and goes on with the branch that this device is on. */
  async syncToRead(): Promise<void> {
    const { catalog, rights, warn } = this.#parts
    await this.sync().catch(async (error: unknown) => {
      if (!(error instanceof ForkError) || this.#isRotten || isOutdated(catalog)) throw error
      rights.require('read', 'owner', 'writer', 'reader')
      // An epoch that only this branch has may have too few key servers.
      await this.readEntries().catch((cause: unknown) => {
        if (!(cause instanceof StrewError)) throw cause
      })
      if (!catalog.profile.name) throw error
      const meanwhile = `Until then nothing can be written, and what is read is as of entry ${error.sharedSeq}.`
      if (!this.#hasWarnedOfFork) warn(`${error.message}\n${meanwhile}`)
      this.#hasWarnedOfFork = true
    })
  }

  /** Runs a read that may be repeated, on the vault as it is now. */
  reading<T>(read: () => T | Promise<T>): Promise<T> {
    return this.#despiteRot(async () => {
      await this.syncToRead()
      return read()
    })
  }

  /** Passes a version on, unless the branches of a fork may disagree on it. So they may on a path that holds nothing. */
  agreed<T extends { version: number }>(current: T | undefined): T | undefined {
    const { fork } = this
    if (fork && (current?.version ?? Number.POSITIVE_INFINITY) > fork.sharedSeq) throw fork
    return current
  }

  /** Brings the ledger alone up to date. It needs no key. */
  async syncLog(): Promise<VaultState> {
    const { log } = this.#parts
    await log.sync().catch(async (error: unknown) => {
      if (error instanceof ForkError) this.fork = error
      // An entry that was decided breaks no rule, unless the checkpoint that it is held against was forged.
      if (kindOf(error) !== 'invalid' || !log.restsOnCheckpoint) throw error
      await this.distrustCheckpoint()
    })
    this.fork = undefined
    this.#hasWarnedOfFork = false
    await this.#startOver()
    return log.state
  }

  /** Brings the catalog up to the ledger. It needs the network only to open an epoch, or to mend the index. */
  readonly readEntries = coalesce(async () => {
    const { log, catalog, keyring, warn, onRead } = this.#parts
    await this.#despiteRot(() =>
      replay({
        catalog,
        keyOf: (epoch) => keyring.find(epoch),
        isUndone: (seq, user, device) => isUndone(log.state, seq, user, device),
        startOver: () => this.#startOver(),
        warn,
      }),
    )
    onRead()
  })

  /** After a rescue or rot, nothing in the index is kept: a thief's checkpoint may have forged the ledger too. */
  #startOver(): Promise<void> {
    return this.#readAfresh(() => this.#isRotten || isOutdated(this.#parts.catalog))
  }

  /** A checkpoint is the word of one of the owner's devices, so what the root key does against a thief cannot rest on it. */
  distrustCheckpoint(): Promise<void> {
    return this.#readAfresh(() => this.#parts.log.restsOnCheckpoint)
  }

  async #readAfresh(isNeeded: () => boolean): Promise<void> {
    const { log, warn } = this.#parts
    const agrees = await log.readAfresh(log.hints, isNeeded).catch((error: unknown) => {
      if (error instanceof ForkError) this.fork = error
      throw error
    })
    if (agrees) return
    warn(
      'the checkpoint that this device started from was forged, or the log has forked: the key servers have another history',
    )
  }
}
