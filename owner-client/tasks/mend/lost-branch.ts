import { equalBytes } from '../../../crypto/bytes.ts'
import { DamagedError, DeniedError, messageOf, present, StrewError } from '../../../crypto/errors.ts'
import type { SegmentId } from '../../../crypto/ids.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { type Epoch, isUndone, type VaultState } from '../../../protocol/log/state.ts'
import type { OpenVault } from '../../open-vault.ts'
import { Catalog } from '../../parts/catalog/catalog.ts'
import { outdatedMarkSeq, replay } from '../../parts/catalog/replay.ts'
import type { Extent } from '../../parts/content.ts'
import { Keyring, keyCheckOf } from '../../parts/keys/keyring.ts'
import { Downloader } from '../../parts/segments/downloader.ts'
import { concatenated } from '../../parts/segments/feed.ts'
import type { Stock } from './stock.ts'
import { sharedSeqOf } from './survey.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'keyring' | 'naming' | 'warn'>

export interface Reach {
  /** Opens an epoch that only this branch has. It takes the root key. */
  openEpoch?(state: VaultState, epoch: Epoch): Promise<Uint8Array | undefined>
  stock?: Stock
  signal?: AbortSignal | undefined
}

/** The files on a branch of the log that was set aside. */
export interface LostBranch {
  catalog: Catalog
  /** Its last entry in common with the log. */
  sharedSeq: number
  /** The entries that could not be read, and why. */
  unread: { entries: number; reason: string } | undefined
  read(extent: Extent): Promise<Uint8Array>
}

/** `ledger` is of a client's index, and nothing is added to it. */
export async function openLostBranch(
  vault: Parts,
  ledger: Ledger,
  { openEpoch, stock, signal }: Reach,
): Promise<LostBranch> {
  const { id, session, naming, warn } = vault
  const state = present(ledger.state(id))
  const placement = (segment: SegmentId) => {
    const found = ledger.placement(id, segment)
    return found && stock ? { ...found, holders: stock.holdersOf(found) } : found
  }
  const nothing = async () => {}
  const log = { vault: id, state, ledger, hints: [], placement, read: nothing, sync: nothing }
  const keyring = new Keyring({
    log,
    async openEpoch(_, epoch) {
      const key = await vault.keyring.find(epoch.capsule.epoch).catch(() => undefined)
      if (key && equalBytes(keyCheckOf(key), epoch.keyCheck)) return key
      if (openEpoch) return openEpoch(state, epoch)
      throw new DeniedError(`only the owner's recovery code opens epoch ${epoch.capsule.epoch} of that branch`)
    },
  })
  const catalog = new Catalog(ledger.database, id)
  const dropMark = async () => void ledger.database.run('DELETE FROM unread WHERE seq = ?', outdatedMarkSeq)
  await dropMark()
  const failure = await replay({
    catalog,
    keyOf: (epoch) => keyring.find(epoch),
    isUndone: (seq, user, device) => isUndone(state, seq, user, device),
    startOver: () => Promise.reject(new DamagedError("this device's copy of that branch is damaged")),
    warn,
  }).catch((error: unknown) => {
    if (!(error instanceof StrewError)) throw error
    return error
  })
  const entries = present(ledger.database.get<{ n: number }>('SELECT count(*) AS n FROM unread WHERE seq > 0')).n
  // The storage peers now follow the chosen branch, and must be told where that is.
  const addressed = {
    ...log,
    get state() {
      return vault.log.state
    },
  }
  // A piece that is missing from a lost branch says nothing of the vault's health.
  const lookout = { notePiece() {} }
  const downloader = new Downloader({
    session,
    log: addressed,
    catalog,
    keyring,
    naming,
    warn,
    lookout,
    catchUp: nothing,
  })
  return {
    catalog,
    sharedSeq: await sharedSeqOf(id, ledger, vault.log.ledger),
    unread: failure ? { entries, reason: messageOf(failure) } : undefined,
    read: (extent) => concatenated(downloader.read([extent], signal)),
  }
}
