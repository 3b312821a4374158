import type { VaultId } from '../../../crypto/ids.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { openIndex } from '../../device/index-database.ts'
import type { Session } from '../../device/session.ts'
import { indexLedger, isSetAsideFile, setAsideFiles } from '../../files/index-ledger.ts'
import { Catalog } from '../../parts/catalog/catalog.ts'
import { pathsWithHistory } from '../../parts/catalog/listing.ts'
import { isOutdated } from '../../parts/catalog/replay.ts'
import { scrubIndex } from '../../parts/catalog/scrub.ts'

/** A branch that this device was on when a ruling set it aside. */
export interface OwnBranch extends Disposable {
  ledger: Ledger
  /** Whether rot has reached it, so that nothing in it can be believed. */
  isDamaged: boolean
  /** For when its writes are in the vault. */
  discard(): Promise<void>
}

export const damagedBranch = { path: null, reason: "this device's copy of another branch is damaged" }

/** A scrub empties a catalog that has rot, for the log to fill again. A lost branch has no log to do that. */
const wasEmptied = (catalog: Catalog) => isOutdated(catalog) && pathsWithHistory(catalog).next().done === true

/** Opens each in turn, and discards one that is empty. The caller disposes of the others. */
export async function* ownBranches({ database, disk }: Session, vault: VaultId): AsyncGenerator<OwnBranch> {
  // The index that lists them may have been lost since.
  const listed = setAsideFiles(database, vault)
  for (const file of new Set([...listed, ...(await disk.list('.')).filter(isSetAsideFile)])) {
    const copy = openIndex(disk, file)
    const ledger = indexLedger(copy, disk)
    const discard = async () => {
      copy.close()
      database.run('DELETE FROM set_aside WHERE file = ?', file)
      for (const suffix of ['', '-wal', '-shm']) await disk.remove(file + suffix)
    }
    scrubIndex(ledger)
    const isDamaged = ledger.isRotten(vault) || wasEmptied(new Catalog(copy, vault))
    if (ledger.state(vault) || ledger.isRotten(vault))
      yield { ledger, isDamaged, discard, [Symbol.dispose]: () => copy.close() }
    else if (listed.includes(file)) await discard()
    else copy.close()
  }
}
