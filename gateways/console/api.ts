// What the page and the gateway say to each other. The page compiles this file too, so it imports nothing.

export type Role = 'owner' | 'writer' | 'reader'

export interface VaultView {
  id: string
  label: string
  role: Role
  k: number
  n: number
  threshold: number
  keyServers: string[]
  keepMs: number
}

export interface Overview {
  user: string
  softwareTpms: boolean
}

export interface FileView {
  kind: 'file' | 'link'
  path: string
  version: number
  storedMs: number
  author: string
  size: number
  modifiedMs: number
  current: boolean
  target: string | undefined
}

export interface DeletionView {
  kind: 'deletion'
  path: string
  version: number
  storedMs: number
  author: string
}

/** A folder's `path` ends in a slash. */
export type Entry = FileView | DeletionView | { kind: 'folder'; path: string }

/** `next` is the `after` that continues. A search may give one with few entries or none. */
export interface Listing {
  entries: Entry[]
  next: string | undefined
}

export interface LinkView {
  id: string
  path: string
  version: number
  expiresMs: number
  once: boolean
  usedMs: number | undefined
}

export interface PeerView {
  id: string
  name: string
  roles: readonly string[]
  zone: string
  state: 'ready' | 'full' | 'refused' | 'unreachable'
  reason: string | null
  freeBytes: number
}

/** A storage peer's part in one vault. */
export interface Holding {
  peer: string
  name: string
  state: PeerView['state'] | 'draining'
  reason: string | null
  pieces: number
  damaged: number
  bytes: number
  lastAudit: { atMs: number; checked: number; failed: number } | null
}

export interface RepairView {
  /** Names the segment or epoch. */
  subject: string
  isKey: boolean
  from: string | null
  to: string
  cause: string
  startedMs: number
  outcome: 'running' | 'done' | 'failed'
  failure: string | null
}

/** Whether reading, or writing, works just now, and how many more losses it survives. */
export interface Ability {
  possible: boolean
  survivesPeers: number
  survivesKeyServers: number
}

export interface Health {
  health: 'healthy' | 'degraded' | 'unreadable'
  survivesPeers: number
  survivesZones: number
  /** The parts of the vault that are as bad as `health` says, unless it is healthy. */
  ailing: string[]
  reading: Ability
  writing: Ability
  keyServersUp: number
  sharesProved: number
  /** The key servers that cannot prove their share, each with the reason. */
  badShares: { peer: string; reason: string }[]
  dataBytes: number
  storedBytes: number
  lastAuditMs: number | null
  auditor: string | undefined
  holdings: Holding[]
  /** Newest first. */
  repairs: RepairView[]
  healing: { heal: 'any' | 'listed' | 'off'; spares: number; changes: { seq: number; timeMs: number; text: string }[] }
  warnings: string[]
}

export interface PieceView {
  peer: string
  name: string
  /** Whether it holds the segment's own blocks, and not a combination. */
  plain: boolean
  /** `suspect`: its holder has damaged pieces of this vault, and this may be one. It counts as lost. */
  state: 'sound' | 'away' | 'suspect'
}

export interface Whereabouts {
  /** How many more storage peers may be lost. Below 0, too many are. */
  spare: number
  segmentCount: number
  /** The weakest few, weakest first. */
  segments: { number: number; spare: number; pieces: PieceView[] }[]
  holders: string[]
}

interface InVault {
  vault: string
}

interface AtPath extends InVault {
  path: string
}

export interface AtVersion extends AtPath {
  version: number
}

/** Each is a POST of JSON to `/-/api/NAME`. */
export interface Calls {
  overview(request: object): Overview
  vaults(request: object): VaultView[]
  createVault(request: { name: string; k: number; n: number; t: number; m: number }): { id: string }
  list(request: InVault & { folder: string; deleted: boolean; after?: string | undefined }): Listing
  search(request: InVault & { text: string; after?: string | undefined }): Listing
  versions(request: AtPath): { versions: (FileView | DeletionView)[]; more: boolean }
  restore(request: AtVersion): object
  makeFolder(request: AtPath): object
  remove(request: AtPath & { folder: boolean }): { files: number }
  download(request: AtVersion): { path: string }
  members(request: InVault): { user: string; role: Role }[]
  share(request: InVault & { user: string; role: 'reader' | 'writer' }): object
  unshare(request: InVault & { user: string }): object
  links(request: InVault): LinkView[]
  createLink(request: AtVersion & { lifetimeMs: number; once: boolean }): { path: string; expiresMs: number }
  withdrawLink(request: { id: string }): object
  peers(request: object): PeerView[]
  health(request: InVault): Health
  locate(request: AtVersion): Whereabouts
}

export type RequestOf<Name extends keyof Calls> = Parameters<Calls[Name]>[0]
export type ReplyOf<Name extends keyof Calls> = ReturnType<Calls[Name]>
