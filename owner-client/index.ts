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
export { softwareTpmNotice } from '../network/membership/software-tpms.ts'
export { maxFileBytes, maxPathBytes } from '../protocol/limits.ts'
export type { Client, ListedVault } from './client.ts'
export { defaultHome } from './device/home.ts'
export type { Warning } from './device/session.ts'
export { escrowStatus } from './escrow-status.ts'
export { maxBatchedBytes } from './files/batcher.ts'
export type { Attributes, Deletion, FileInfo } from './files/file-info.ts'
export type { FileView } from './files/file-view.ts'
export { StaleContentError } from './files/merger.ts'
export type { ByteRange, ReadOptions } from './files/reads.ts'
export type { Conditions, Edit, PutOptions, TransferOptions } from './files/writes.ts'
export { initClient, type NewUser } from './init.ts'
export { keepPruned, type PruningOptions } from './keep-pruned.ts'
export { knownVaults } from './known-vaults.ts'
export { type OpenOptions, openClient } from './open-client.ts'
export { maxDateMs, maxMetadataBytes } from './parts/catalog/changes.ts'
export { type CommonPrefix, commonPrefixOf, type ListOptions } from './parts/catalog/listing.ts'
export { type Content, type Extent, extentSchema, joinContent, sliceContent } from './parts/content.ts'
export { baseName, flawInPath, folderPrefix } from './parts/paths.ts'
export type { Source } from './parts/segments/packer.ts'
export {
  type Recovered,
  type RecoverOptions,
  type RecoverySecret,
  recoverClient,
  setEscrow,
} from './recover.ts'
export type { AuditOptions, AuditReport, Part, RepairReport } from './tasks/audit/audit.ts'
export type {
  Ability,
  HealingStatus,
  Health,
  HolderStatus,
  KeyServerStatus,
  VaultStatus,
} from './tasks/audit/status.ts'
export type { VaultOptions } from './tasks/create-vault.ts'
export type { Access, History, HistoryEntry } from './tasks/history.ts'
export type { GetOptions, GetReport } from './tasks/local/get-local.ts'
export type { LocalOptions, Problem } from './tasks/local/problems.ts'
export type { PutReport } from './tasks/local/put-local.ts'
export type { Member } from './tasks/members.ts'
export type { MendOptions, MendReport } from './tasks/mend/mend.ts'
export type { EscrowStatus } from './tasks/recovery/escrow-status.ts'
export type { RescueOptions, RescueReport } from './tasks/rescue/rescue.ts'
export type { Approval } from './tasks/upkeep/approval.ts'
export type { PruneReport } from './tasks/upkeep/prune.ts'
export type { RecodeReport } from './tasks/upkeep/recode.ts'
export type { RekeyReport } from './tasks/upkeep/rekey.ts'
export type { ReshareOptions } from './tasks/upkeep/reshare.ts'
export type { RemoveOptions } from './tasks/upkeep/retention.ts'
export type { HealOptions } from './tasks/upkeep/standing-order.ts'
export type { UpgradeOptions, UpgradeReport } from './tasks/upkeep/upgrade.ts'
export type { CopyOptions, SegmentInfo, Vault, VaultInfo } from './vault.ts'
export { vaultsToReport } from './vaults-to-report.ts'
