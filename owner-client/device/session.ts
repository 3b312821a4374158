import type { VaultId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import { type Device, openDeviceCertificate } from '../../network/device.ts'
import { Pace } from '../../network/pace.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import { Ledger } from '../../protocol/log/ledger.ts'
import { noteEntry } from '../parts/catalog/replay.ts'
import { openIndex } from './index-database.ts'
import { Roster } from './roster.ts'

/** Something that went wrong without stopping the work, such as a peer that lied and was routed around. */
export interface Warning {
  message: string
  vault?: VaultId
  /** The peer at fault, where there is one. */
  peer?: string
}

/** What all the vaults of one running client share. */
export interface Session extends Surroundings {
  certificate: Signed
  device: Device
  database: Database
  ledger: Ledger
  readPace: Pace
  writePace: Pace
  roster: Roster
  warn(warning: Warning): void
}

export function startSession(
  place: Surroundings,
  certificate: Signed,
  warn: Session['warn'],
  database = openIndex(place.disk),
): Session {
  return {
    ...place,
    certificate,
    device: openDeviceCertificate(certificate),
    database,
    ledger: new Ledger(database, {
      keepsHistory: false,
      needsSecrets: true,
      onEntry: (outcome, entry) => noteEntry(database, outcome, entry),
    }),
    readPace: new Pace(place.clock),
    writePace: new Pace(place.clock),
    roster: new Roster(place),
    warn,
  }
}
