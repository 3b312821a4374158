import type { VaultId } from '../crypto/ids.ts'
import type { Signed } from '../crypto/signature.ts'
import type { Surroundings } from '../network/surroundings.ts'
import { VaultLog } from '../protocol/log/vault-log.ts'
import { openIndex } from './device/index-database.ts'
import { type Session, startSession } from './device/session.ts'
import { Checkpoints } from './files/checkpoints.ts'
import { Committer } from './files/committer.ts'
import { indexLedger, scratchLedger } from './files/index-ledger.ts'
import { startFromCheckpoint } from './files/load-checkpoint.ts'
import { Replica } from './files/replica.ts'
import { type StartUpload, Upload } from './files/upload.ts'
import { Writes } from './files/writes.ts'
import { Catalog } from './parts/catalog/catalog.ts'
import { scrubIfSmall } from './parts/catalog/scrub.ts'
import { Epochs } from './parts/keys/epochs.ts'
import { Keyring, type KnownKeys } from './parts/keys/keyring.ts'
import { openEpoch } from './parts/keys/open-epoch.ts'
import { Lookout } from './parts/lookout.ts'
import { type Naming, namingOf, type Warn, warningsAbout } from './parts/naming.ts'
import { Rights } from './parts/rights.ts'
import { Downloader } from './parts/segments/downloader.ts'

/** The parts of one vault inside a running client. A task picks those that it uses. */
export interface OpenVault {
  id: VaultId
  session: Session
  log: VaultLog
  catalog: Catalog
  naming: Naming
  warn: Warn
  lookout: Lookout
  rights: Rights
  keyring: Keyring
  epochs: Epochs
  downloader: Downloader
  replica: Replica
  committer: Committer
  startUpload: StartUpload
  writes: Writes
  checkpoints: Checkpoints
  /** The same vault with an empty index of its own, which trusts no checkpoint and goes when it is disposed of. */
  scratch(): OpenVault & Disposable
}

export function openSession(place: Surroundings, certificate: Signed, warn: Session['warn']): Session {
  const onRot = (vault: VaultId) =>
    warn({
      message: "this device's index of a vault is damaged. Nothing is lost: it is read again from the log.",
      vault,
    })
  const ledger = indexLedger(openIndex(place.disk), place.disk, { onRot })
  scrubIfSmall(ledger)
  return startSession(place, { certificate, ledger, warn })
}

interface Wiring {
  /** Whether the vault starts from a checkpoint and writes new ones by itself. */
  usesCheckpoints?: boolean
  /** Epoch keys that another copy of the vault has opened. */
  keys?: KnownKeys
  /** That of another copy, which is to hear what this one learns of the peers. */
  lookout?: Lookout
  /** Told each time that the catalog has caught up with the log. */
  onRead?(): void
}

/** The one place that wires a vault's parts together. */
export function openVault(
  session: Session,
  id: VaultId,
  { usesCheckpoints = true, keys = new Map(), lookout: shared, onRead }: Wiring = {},
): OpenVault {
  const { device, certificate } = session
  const log = new VaultLog(session, session.ledger, id, certificate)
  const catalog = new Catalog(session.database, id, () => session.ledger.foundRot(id))
  const naming = namingOf(device.user, log, catalog)
  const warn = warningsAbout(id, session)
  const lookout = shared ?? new Lookout({ session, log, naming, warn })
  const rights = new Rights(device, log)
  const keyring = new Keyring({
    log,
    keys,
    openEpoch: (state, epoch) => openEpoch({ session, warn, lookout }, state, epoch),
  })
  const epochs = new Epochs({ session, log, keyring, rights })
  const downloader = new Downloader({
    session,
    log,
    catalog,
    keyring,
    naming,
    warn,
    lookout,
    catchUp: () => replica.syncToRead(),
  })

  const scratch = () => {
    const ledger = scratchLedger()
    const copy = openVault({ ...session, ledger, database: ledger.database }, id, {
      usesCheckpoints: false,
      keys,
      lookout,
    })
    copy.log.hints = [...new Set([...log.hints, ...(log.ledger.state(id)?.committee.servers ?? [])])]
    return { ...copy, [Symbol.dispose]: ledger[Symbol.dispose] }
  }
  const replica: Replica = new Replica({
    ...{ log, catalog, keyring, rights, warn },
    async loadCheckpoint() {
      if (usesCheckpoints) await startFromCheckpoint({ session, log, catalog, warn, scratch })
    },
    onRead() {
      lookout.touch()
      if (usesCheckpoints) checkpoints.consider()
      onRead?.()
    },
  })
  const committer = new Committer({ session, log, catalog, keyring, epochs, rights, replica })
  const startUpload: StartUpload = (signal) =>
    new Upload({ session, log, catalog, epochs, downloader, committer, naming, warn }, signal)
  const writes = new Writes({ session, log, catalog, rights, replica, committer, startUpload })
  const checkpoints = new Checkpoints({
    device: device.device,
    log,
    catalog,
    rights,
    replica,
    committer,
    startUpload,
    warn,
  })
  return {
    ...{ id, session, log, catalog, naming, warn, lookout, rights, keyring, epochs, downloader },
    ...{ replica, committer, startUpload, writes, checkpoints, scratch },
  }
}
