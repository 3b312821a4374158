import type { PeerId } from '../../crypto/ids.ts'
import type { Signed } from '../../crypto/signature.ts'
import type { Pace } from '../../network/pace.ts'
import type { Surroundings } from '../../network/surroundings.ts'
import type { Holder, Segment } from '../log/entry.ts'
import { addressOf } from '../log/protocol.ts'
import type { VaultLog } from '../log/vault-log.ts'
import { Collector } from '../pieces/collector.ts'
import type { Subject } from './protocol.ts'
import type { Records } from './records.ts'
import type { TokenStore } from './token-store.ts'

/** The auditor, or a member's device, at work on one vault. It has no key that opens anything. */
export interface Verifier {
  /** `certificate` is a device's. The auditor has none. */
  place: Surroundings & { certificate: Signed | undefined }
  log: VaultLog
  records: Records
  tokens: TokenStore
  pace: Pace
  signal: AbortSignal
}

export function collectorFor({ place, pace, log }: Verifier, segment: Segment, holders: readonly Holder[]): Collector {
  return new Collector({ line: place, pace, address: addressOf(log.state), segment, holders })
}

/** Whether the log, as the ledger has it, gives this peer a piece or a codeword of the subject. */
export function holds(log: VaultLog, subject: Subject, peer: PeerId): boolean {
  if (typeof subject === 'number')
    return log.state.epochs.some(({ capsule, holders }) => capsule.epoch === subject && holders.includes(peer))
  return log.ledger.placement(log.vault, subject)?.holders.some((holder) => holder.peer === peer) ?? false
}
