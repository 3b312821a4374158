import type { VaultId } from '../../../crypto/ids.ts'
import type { Ledger } from '../../../protocol/log/ledger.ts'
import { openIndex } from '../../device/index-database.ts'
import type { Session } from '../../device/session.ts'
import { indexLedger, isSetAsideFile, setAsideFiles } from '../../files/index-ledger.ts'

/** A branch that this device was on when a ruling set it aside. */
export interface OwnBranch extends Disposable {
  ledger: Ledger
  /** For when its writes are in the vault. */
  discard(): Promise<void>
}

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
    if (ledger.state(vault)) yield { ledger, discard, [Symbol.dispose]: () => copy.close() }
    else if (listed.includes(file)) await discard()
    else copy.close()
  }
}
