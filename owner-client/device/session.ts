import type { VaultId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import { type Device, openDeviceCertificate } from '../../network/device.ts'
import { Pace } from '../../network/pace.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import type { Database } from '../../platform/database.ts'
import type { Ledger } from '../../protocol/log/ledger.ts'
import { type Attendance, takeAttendance } from './attendance.ts'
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
  attendance: Attendance
  warn(warning: Warning): void
}

export interface SessionOptions extends Pick<Session, 'certificate' | 'warn'> {
  ledger: Ledger
}

export function startSession(place: Surroundings, { certificate, ledger, warn }: SessionOptions): Session {
  return {
    ...place,
    ...takeAttendance(place.transport),
    certificate,
    device: openDeviceCertificate(certificate),
    database: ledger.database,
    ledger,
    readPace: new Pace(place.clock),
    writePace: new Pace(place.clock),
    roster: new Roster(place),
    warn,
  }
}
