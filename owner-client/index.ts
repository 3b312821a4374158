export {
  ConflictError,
  DamagedError,
  DeniedError,
  type ErrorKind,
  InvalidError,
  NotFoundError,
  StrewError,
  UnavailableError,
} from '../crypto/errors.ts'
export type { PeerId, SegmentId, UserId, VaultId } from '../crypto/ids.ts'
export type { PeerReport } from '../network/directory.ts'
export type { AuditOptions, AuditReport, RepairReport } from './audit/audit.ts'
export type { HolderStatus, VaultStatus } from './audit/status.ts'
export type { CommonPrefix, ListOptions } from './catalog/listing.ts'
export type { Client, ListedVault } from './client.ts'
export { type Content, type Extent, joinContent, sliceContent } from './content.ts'
export type { VaultOptions } from './create-vault.ts'
export type { Attributes, Deletion, FileInfo } from './file-info.ts'
export type { Access, History, HistoryEntry } from './history.ts'
export { initClient, type NewUser } from './init.ts'
export type { GetReport } from './local/get-local.ts'
export type { LocalOptions, Problem } from './local/problems.ts'
export type { PutReport } from './local/put-local.ts'
export type { Member } from './members.ts'
export { type OpenOptions, openClient } from './open-client.ts'
export type { ByteRange, ReadOptions } from './reads.ts'
export { type EscrowStatus, escrowStatus } from './recovery/escrow-status.ts'
export {
  type Recovered,
  type RecoverOptions,
  type RecoverySecret,
  recoverClient,
  setEscrow,
} from './recovery/recover.ts'
export type { RescueOptions, RescueReport } from './rescue/rescue.ts'
export type { Warning } from './session.ts'
export type { Approval } from './upkeep/approval.ts'
export type { PruneReport } from './upkeep/prune.ts'
export type { RekeyReport } from './upkeep/rekey.ts'
export type { ReshareOptions } from './upkeep/reshare.ts'
export type { RemoveOptions } from './upkeep/retention.ts'
export type { Source } from './upload/packer.ts'
export type { CopyOptions, SegmentInfo, Vault, VaultInfo } from './vault.ts'
export type { Conditions, Edit, PutOptions, TransferOptions } from './writes.ts'
