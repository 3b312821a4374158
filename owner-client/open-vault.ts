import type { VaultId } from '../crypto/ids.ts'
import type { Signed } from '../crypto/signature.ts'
import type { Surroundings } from '../network/surroundings.ts'
import type { Entry } from '../protocol/log/entry.ts'
import type { Outcome } from '../protocol/log/rules.ts'
import { VaultLog } from '../protocol/log/vault-log.ts'
import { openIndex, scratchDisk } from './device/index-database.ts'
import { type Session, startSession } from './device/session.ts'
import { Checkpoints } from './files/checkpoints.ts'
import { Committer } from './files/committer.ts'
import { startFromCheckpoint } from './files/load-checkpoint.ts'
import { Replica } from './files/replica.ts'
import { type StartUpload, Upload } from './files/upload.ts'
import { Writes } from './files/writes.ts'
import { Catalog } from './parts/catalog/catalog.ts'
import { noteEntry } from './parts/catalog/replay.ts'
import { Epochs } from './parts/keys/epochs.ts'
import { Keyring } from './parts/keys/keyring.ts'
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
}

/** A session whose ledger hands each entry on to the catalogs. */
export function openSession(
  place: Surroundings,
  certificate: Signed,
  warn: Session['warn'],
  database = openIndex(place.disk),
): Session {
  const onEntry = (outcome: Outcome, entry: Entry) => noteEntry(database, outcome, entry)
  return startSession(place, { certificate, database, warn, onEntry })
}

/** The one place that wires a vault's parts together. */
export function openVault(session: Session, id: VaultId): OpenVault {
  const { device, certificate } = session
  const log = new VaultLog(session, session.ledger, id, certificate)
  const catalog = new Catalog(session.database, id)
  const naming = namingOf(device.user, log, catalog)
  const warn = warningsAbout(id, session)
  const lookout = new Lookout({ session, log, naming, warn })
  const rights = new Rights(device, log)
  const keyring = new Keyring({ log, openEpoch: (state, epoch) => openEpoch({ session, warn, lookout }, state, epoch) })
  const epochs = new Epochs({ session, log, keyring, rights })
  const downloader = new Downloader({ session, log, keyring, naming, warn, lookout })

  const scratch = () => {
    const own = openSession(session, certificate, session.warn, openIndex(scratchDisk))
    return { ...openVault(own, id), [Symbol.dispose]: () => own.database.close() }
  }
  const replica: Replica = new Replica({
    ...{ log, catalog, keyring, rights, warn, scratch },
    loadCheckpoint: () => startFromCheckpoint({ session, log, catalog, keyring, warn, scratch }),
    onRead() {
      lookout.touch()
      checkpoints.consider()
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
    ...{ replica, committer, startUpload, writes, checkpoints },
  }
}

/** Waits for the work that runs behind the caller's back. */
export async function settleVault({
  checkpoints,
  log,
  lookout,
}: Pick<OpenVault, 'checkpoints' | 'log' | 'lookout'>): Promise<void> {
  await checkpoints.settle()
  await log.flush()
  await lookout.settle()
}
