import { DamagedError, kindOf, NotFoundError } from '../../crypto/errors.ts'
import { coalesce, Turns } from '../../platform/turns.ts'
import { isUndone, type VaultState } from '../../protocol/log/state.ts'
import { replay } from '../parts/catalog/replay.ts'
import type { Keyring } from '../parts/keys/keyring.ts'
import { rescueAdvice } from '../parts/rescue-advice.ts'
import type { Rights } from '../parts/rights.ts'
import { distrustCheckpoint, restsOnCheckpoint, type StartOverParts, startOver } from './start-over.ts'

export interface ReplicaParts extends StartOverParts {
  keyring: Pick<Keyring, 'find'>
  rights: Pick<Rights, 'require'>
  /** Fills an empty ledger and catalog from the latest checkpoint, if there is one. */
  loadCheckpoint(): Promise<void>
  /** Told each time that the catalog has caught up with the ledger. */
  onRead(): void
}

/** Keeps this device's copy of a vault, which is its ledger and its catalog, in step with the log. */
export class Replica {
  readonly #parts: ReplicaParts
  readonly #turns = new Turns<'start'>()

  constructor(parts: ReplicaParts) {
    this.#parts = parts
  }

  /** Brings the ledger and the catalog up to every write that was acknowledged before the call. */
  async sync(): Promise<VaultState> {
    const { log, catalog, rights, loadCheckpoint } = this.#parts
    if (!log.ledger.state(log.vault)?.head.seq) await this.#turns.take('start', loadCheckpoint)
    const state = await this.syncLog()
    if (state.removal?.purged) throw new NotFoundError('the vault was removed')
    rights.require('read', 'owner', 'writer', 'reader')
    await this.readEntries()
    if (state.epochs.length > 0 && !catalog.profile.name)
      throw new DamagedError(`the key to the vault's first entries is missing.\n${rescueAdvice(log.vault)}`)
    return log.state
  }

  /** Brings the ledger alone up to date. It needs no key. */
  async syncLog(): Promise<VaultState> {
    const { log } = this.#parts
    await log.sync().catch(async (error: unknown) => {
      // An entry that was decided breaks no rule, unless the checkpoint that it is held against was forged.
      if (kindOf(error) !== 'invalid' || !restsOnCheckpoint(log)) throw error
      await this.distrustCheckpoint()
    })
    await startOver(this.#parts)
    return log.state
  }

  /** Brings the catalog up to the ledger. It needs the network only to open an epoch. */
  readonly readEntries = coalesce(async () => {
    const { log, catalog, keyring, warn, onRead } = this.#parts
    await replay({
      catalog,
      keyOf: (epoch) => keyring.find(epoch),
      isUndone: (seq, user, device) => isUndone(log.state, seq, user, device),
      startOver: () => startOver(this.#parts),
      warn,
    })
    onRead()
  })

  distrustCheckpoint(): Promise<void> {
    return distrustCheckpoint(this.#parts)
  }
}
