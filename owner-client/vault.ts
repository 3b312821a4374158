import { UnavailableError } from '../crypto/errors.ts'
import type { PeerId, SegmentId, UserId, VaultId } from '../crypto/ids.ts'
import { capsuleMargin } from '../protocol/audit/margins.ts'
import type { Settings } from '../protocol/log/entry.ts'
import type { Order } from '../protocol/log/plan.ts'
import { keepMsAt, type MemberRole, piecesWanted } from '../protocol/log/state.ts'
import type { Session } from './device/session.ts'
import { type Deletion, type FileInfo, infoOf } from './files/file-info.ts'
import { FileView } from './files/file-view.ts'
import { contentIn, findVersion, type ReadOptions } from './files/reads.ts'
import { fileAt, isFolder } from './files/trees.ts'
import type { Conditions, Edit, PutOptions, TransferOptions } from './files/writes.ts'
import type { OpenVault } from './open-vault.ts'
import { openVault } from './open-vault.ts'
import { type CommonPrefix, type ListOptions, listFiles } from './parts/catalog/listing.ts'
import { type Content, segmentsOf } from './parts/content.ts'
import { folderPrefix } from './parts/paths.ts'
import { concatenated } from './parts/segments/feed.ts'
import type { Source } from './parts/segments/packer.ts'
import type { AuditOptions, AuditReport, RepairReport } from './tasks/audit/audit.ts'
import type { VaultStatus } from './tasks/audit/status.ts'
import { copyTree, restoreVersion } from './tasks/copy.ts'
import { makeFolder, removeTree } from './tasks/folders.ts'
import { type History, readHistory } from './tasks/history.ts'
import { type GetOptions, type GetReport, getLocal } from './tasks/local/get-local.ts'
import type { LocalOptions } from './tasks/local/problems.ts'
import { type PutReport, putLocal } from './tasks/local/put-local.ts'
import { listMembers, type Member, parseUser, setRole } from './tasks/members.ts'
import { Homecoming } from './tasks/mend/homecoming.ts'
import type { MendOptions, MendReport } from './tasks/mend/mend.ts'
import { abandonEpoch } from './tasks/upkeep/abandon.ts'
import type { Approval } from './tasks/upkeep/approval.ts'
import { fromTheLog } from './tasks/upkeep/from-the-log.ts'
import { type PruneReport, prune } from './tasks/upkeep/prune.ts'
import { type RecodeReport, recode } from './tasks/upkeep/recode.ts'
import { type RekeyReport, rekey } from './tasks/upkeep/rekey.ts'
import { type ReshareOptions, reshare } from './tasks/upkeep/reshare.ts'
import { setKeep } from './tasks/upkeep/retention.ts'
import { type HealOptions, setOrder } from './tasks/upkeep/standing-order.ts'
import { type UpgradeOptions, type UpgradeReport, upgrade } from './tasks/upkeep/upgrade.ts'

export interface VaultInfo extends Settings {
  id: VaultId
  name: string
  owner: UserId
  role: MemberRole | undefined
  format: number
  threshold: number
  keyServers: PeerId[]
  /** The standing order. It is `off` in format 1. */
  heal: Order['heal']
  successors: PeerId[]
  auditor: PeerId | undefined
  keepMs: number
  /** When a removed vault's data is freed. Until then it can be restored. */
  purgeAtMs: number | undefined
}

export interface SegmentInfo {
  id: SegmentId
  k: number
  size: number
  epoch: number
  /** `row` is the point that names a piece's coefficients. Rows below k are the segment's own blocks. */
  pieces: { peer: PeerId; row: number }[]
}

export interface CopyOptions extends TransferOptions {
  /** Another vault to copy into. The data is then read, encrypted for that vault and stored again. */
  into?: Vault | undefined
}

/** A vault, from `Client.vault`. Every read sees every write that was acknowledged before it began, by anyone. */
export class Vault {
  /** @internal */
  readonly open: OpenVault
  /** The files as of the last `sync`, or the last call that read the log. */
  readonly files: FileView
  readonly #homecoming: Homecoming
  readonly #allowsSoftwareTpms: () => boolean

  /** @internal */
  constructor(session: Session, id: VaultId, allowsSoftwareTpms: () => boolean) {
    const open = openVault(session, id, { onRead: () => this.#homecoming.consider() })
    this.#homecoming = new Homecoming(open)
    this.#allowsSoftwareTpms = allowsSoftwareTpms
    this.open = open
    this.files = new FileView(open.catalog, open.replica)
  }

  /** @internal Waits for the work that runs behind the caller's back. */
  async settle(): Promise<void> {
    await this.#homecoming.settle()
    await this.open.checkpoints.settle()
    await this.open.log.flush()
    await this.open.lookout.settle()
  }

  get id(): VaultId {
    return this.open.id
  }

  /** The number and the time of the last entry that this device has read. */
  get head(): { seq: number; timeMs: number } {
    const { seq, timeMs } = this.open.log.state.head
    return { seq, timeMs }
  }

  /** Brings `info`, `head` and `files` up to every write that was acknowledged before the call. */
  async sync(): Promise<void> {
    await this.open.replica.syncToRead()
  }

  /** As of the last time that the log was read. */
  get info(): VaultInfo {
    const { log, naming, rights, session } = this.open
    const { state } = log
    return {
      id: state.id,
      name: naming.name,
      owner: state.owner,
      role: rights.role,
      ...state.settings,
      format: state.format,
      ...(state.healing?.order ?? { heal: 'off', successors: [] }),
      threshold: state.committee.commitments.length,
      keyServers: state.committee.servers,
      auditor: state.auditor?.peer,
      keepMs: keepMsAt(state, session.clock.now()),
      purgeAtMs: state.removal?.purgeAtMs,
    }
  }

  /** Throws NotFoundError where the path holds nothing. */
  async stat(path: string, { version }: Pick<ReadOptions, 'version'> = {}): Promise<FileInfo> {
    return this.open.replica.reading(() => infoOf(findVersion(this.open, path, version)))
  }

  /** Where the pieces of some content lie. */
  locate(content: Content): SegmentInfo[] {
    return segmentsOf(content).map((segment) => {
      const { id, k, size, epoch, holders } = this.open.downloader.locate(segment)
      return { id, k, size, epoch, pieces: holders.map(({ peer, point }) => ({ peer, row: point })) }
    })
  }

  /** The storage peers that hold a codeword of the latest key, and how many of them it takes to open it. */
  locateKey(): { peers: PeerId[]; needed: number } {
    const { epochs, committee } = this.open.log.state
    return { peers: epochs.at(-1)?.holders ?? [], needed: committee.commitments.length }
  }

  /** The current files, in the byte order of their paths. */
  async *list(options: ListOptions = {}): AsyncGenerator<FileInfo | CommonPrefix> {
    await this.open.replica.syncToRead()
    yield* this.files.list(options)
  }

  /** What `strew ls` shows: a folder's contents, a single file, or else all that starts with `path`. */
  async *browse(
    path: string,
    { recursive = false }: { recursive?: boolean | undefined } = {},
  ): AsyncGenerator<FileInfo | CommonPrefix> {
    await this.open.replica.syncToRead()
    const file = fileAt(this.open.catalog, path)
    const folder = isFolder(this.open.catalog, path)
    if (file) yield infoOf(file)
    if (file && !folder) return
    const prefix = folder ? folderPrefix(path) : path
    for (const listed of listFiles(this.open.catalog, { prefix, delimiter: recursive ? undefined : '/' })) {
      if ('isPrefix' in listed) yield listed
      else if (listed.path !== prefix || listed.file.kind !== 'folder') yield infoOf(listed)
    }
  }

  /** A path's versions that the vault still keeps, newest first. */
  async versions(path: string): Promise<(FileInfo | Deletion)[]> {
    return this.open.replica.reading(() => this.files.versions(path).toArray())
  }

  /** The versions of every path, deleted paths too: by path, and newest first within each. */
  async *listVersions(options: ListOptions = {}): AsyncGenerator<FileInfo | Deletion | CommonPrefix> {
    await this.open.replica.syncToRead()
    yield* this.files.listVersions(options)
  }

  /** Streams a file. Every byte has been checked before it is yielded. A `FileInfo` saves reading the log. */
  async *read(file: string | FileInfo, options: ReadOptions & TransferOptions = {}): AsyncGenerator<Uint8Array> {
    for await (const slices of this.#batches(file, options)) {
      for (const slice of slices) {
        options.onProgress?.(slice.length)
        yield slice
      }
    }
  }

  /** A whole file, in memory. */
  get(file: string | FileInfo, options: ReadOptions & Pick<TransferOptions, 'signal'> = {}): Promise<Uint8Array> {
    return concatenated(this.#batches(file, options))
  }

  async *#batches(file: string | FileInfo, options: ReadOptions & TransferOptions): AsyncGenerator<Uint8Array[]> {
    const info = typeof file === 'string' ? await this.stat(file, options) : file
    yield* this.open.downloader.read(contentIn({ ...info, file: info }, options.range), options.signal)
  }

  /** Stores a new version of a path. If the source throws, nothing changes. Small concurrent puts share their work. */
  put(path: string, source: Source, options?: PutOptions): Promise<FileInfo> {
    return this.open.writes.put(path, source, options)
  }

  /** Changes part of a file, and uploads only the inserted bytes. */
  edit(path: string, edit: Edit, options?: Conditions & TransferOptions): Promise<FileInfo> {
    return this.open.writes.edit(path, edit, options)
  }

  append(path: string, source: Source, options?: Conditions & TransferOptions): Promise<FileInfo> {
    return this.open.writes.edit(path, { insert: source }, options)
  }

  /** Deletes exactly this path. Returns the deletion's version, or undefined if the path held nothing. */
  delete(path: string, conditions?: Conditions): Promise<number | undefined> {
    return this.open.writes.delete(path, conditions)
  }

  /** Stores bytes without a name, for `link` to name later. They last for `leaseMs` unless `renew` is called. */
  stage(source: Source, options?: TransferOptions): Promise<Content> {
    return this.open.writes.stage(source, options)
  }

  renew(content: Content): Promise<void> {
    return this.open.writes.renew(content)
  }

  get leaseMs(): number {
    return this.open.committer.leaseMs
  }

  /** Makes a version from content that this vault holds: staged, or any part of its files. No data moves. */
  link(path: string, content: Content, options?: PutOptions): Promise<FileInfo> {
    return this.open.writes.link(path, content, options)
  }

  /** Makes an old version the newest, with its kind, time and metadata. No data moves, and no version is lost. */
  restore(path: string, version: number): Promise<void> {
    return restoreVersion(this.open, path, version)
  }

  /** Records an empty folder. Throws ConflictError if a file or a folder has the name. */
  makeFolder(path: string): Promise<void> {
    return makeFolder(this.open, path)
  }

  /** Deletes a file or, with `recursive`, a folder. Returns the number of files. Their old versions stay. */
  remove(path: string, { recursive = false }: { recursive?: boolean } = {}): Promise<number> {
    return removeTree(this.open, path, recursive)
  }

  /** Copies a file, or a folder's contents, and returns the number of files. Within a vault no data moves. */
  copy(from: string, to: string, { into = this, ...options }: CopyOptions = {}): Promise<number> {
    return copyTree({ from: this.open, into: into.open, move: false, ...options }, from, to)
  }

  move(from: string, to: string, { into = this, ...options }: CopyOptions = {}): Promise<number> {
    return copyTree({ from: this.open, into: into.open, move: true, ...options }, from, to)
  }

  /** Stores a local file or folder, with times, the executable bit and links. It sends only what the vault lacks. */
  upload(source: string, path: string, options?: LocalOptions & Pick<Conditions, 'ifVersion'>): Promise<PutReport> {
    return putLocal(this.open, source, path, options)
  }

  /** Writes a file or a folder to the local disk, and nothing outside `destination`. */
  download(path: string, destination: string, options?: GetOptions): Promise<GetReport> {
    return getLocal(this.open, path, destination, options)
  }

  members(): Promise<Member[]> {
    return listMembers(this.open)
  }

  /** Adds a member, or changes their role. A member can read the whole vault, its past too. */
  async share(user: string, role: 'reader' | 'writer'): Promise<void> {
    await setRole(this.open, parseUser(user), role)
  }

  /** Removes a member and closes the epoch, so that keys which they kept open nothing written afterwards. */
  async unshare(user: string): Promise<void> {
    await setRole(this.open, parseUser(user), 'none')
  }

  /** The whole log, verified from its first entry, and who obtained decryption shares. */
  history({ signal }: Pick<TransferOptions, 'signal'> = {}): Promise<History> {
    return readHistory(this.open, signal)
  }

  /** Challenges every holder, and names those whose pieces are wrong. It needs no auditor. */
  async audit(options?: AuditOptions): Promise<AuditReport> {
    return (await import('./tasks/audit/audit.ts')).auditVault(this.open, options)
  }

  /** Audits, and rebuilds what failed or lies on peers that do not answer. */
  async repair(options?: AuditOptions): Promise<RepairReport> {
    return (await import('./tasks/audit/audit.ts')).repairVault(this.open, options)
  }

  /** Its health, what reading and writing survive, space and the last audits. It reads no piece. */
  async status({ signal }: Pick<TransferOptions, 'signal'> = {}): Promise<VaultStatus> {
    const softwareTpms = this.#allowsSoftwareTpms()
    return (await import('./tasks/audit/status.ts')).vaultStatus(this.open, { softwareTpms, signal })
  }

  /** Hands audits and repair to an auditor, by name or peer ID, or to any that is ready. Returns its ID. */
  async delegateAudits(auditor?: string, { signal }: Pick<TransferOptions, 'signal'> = {}): Promise<PeerId> {
    return (await import('./tasks/audit/delegate.ts')).delegateAudits(this.open, { auditor, signal })
  }

  async dismissAuditor({ signal }: Pick<TransferOptions, 'signal'> = {}): Promise<void> {
    await (await import('./tasks/audit/delegate.ts')).dismissAuditor(this.open, { signal })
  }

  /** Sets how long old versions stay. Returns the time from which a shorter period holds, if it is not at once. */
  setKeep(keepMs: number, approval: Approval = {}): Promise<number | undefined> {
    return setKeep(this.open, keepMs, approval)
  }

  /** Sets which key servers may take the seat of one that is lost. */
  setHealing(options: HealOptions): Promise<void> {
    return setOrder(this.open, options)
  }

  /** Brings all data to another code. It stays readable, and a run that was cut off is finished by the next. */
  async setCode(code: { k: number; n: number }, options: Approval & LocalOptions = {}): Promise<RecodeReport> {
    const report = await fromTheLog(this.open, 'change the code', (verified) => recode(verified, code, options))
    const { log } = this.open
    // Where only n has grown, the segments stay and get more pieces. Earlier capsules get more codewords likewise.
    const lacksPieces = log.placements().some((segment) => segment.holders.length < piecesWanted(log.state, segment))
    if (lacksPieces || log.state.epochs.some((epoch) => !capsuleMargin(log.state, epoch, () => true).isWhole)) {
      const [first] = (await this.repair(options)).unrepaired.filter(({ share }) => !share)
      if (first) throw new UnavailableError(`some data lacks pieces until repair finds a place: ${first.reason}`)
    }
    return report
  }

  /** Moves the vault to the newest format, which older releases cannot open. ConflictError while a peer runs one. */
  upgrade(options: UpgradeOptions = {}): Promise<UpgradeReport> {
    return upgrade(this.open, options)
  }

  /** Forgets the versions that are past `keepMs`, and frees their space on the peers. Writers may run beside it. */
  prune(options: Approval & LocalOptions = {}): Promise<PruneReport> {
    return fromTheLog(this.open, 'prune', (verified) => prune(verified, options))
  }

  /** Encrypts the data of earlier epochs again. A run that was cut off is finished by the next. */
  rekey(options: Approval & LocalOptions = {}): Promise<RekeyReport> {
    return fromTheLog(this.open, 'rekey', (verified) => rekey(verified, options))
  }

  /** Gives up for good an epoch whose key a writer spoiled, and all that was written in it. */
  abandonEpoch(epoch: number, approval: Approval): Promise<void> {
    return abandonEpoch(this.open, epoch, approval)
  }

  /**
   * Ends a fork or a rollback of the log, with the owner's recovery code. The writes of the branch that loses become
   * versions. A writer needs no code, and only brings in what this device knows of such a branch.
   */
  async mend(options: MendOptions = {}): Promise<MendReport> {
    return (await import('./tasks/mend/mend.ts')).mend(this.open, this.#homecoming, options)
  }

  /** Deals a fresh threshold key to the same or other key servers, and returns them. No file data moves. */
  reshare(options: ReshareOptions = {}): Promise<PeerId[]> {
    return reshare(this.open, options)
  }
}
