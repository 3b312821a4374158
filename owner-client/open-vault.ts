import { DamagedError, DeniedError, kindOf, messageOf, NotFoundError, present } from '../crypto/errors.ts'
import type { PeerId, SegmentId, VaultId } from '../crypto/ids.ts'
import { coalesce, Turns } from '../platform/turns.ts'
import { maxLeaseMs } from '../protocol/limits.ts'
import type { Placement } from '../protocol/log/state.ts'
import { isUndone, type MemberRole, refusalFor, roleOfDevice, type VaultState } from '../protocol/log/state.ts'
import { VaultLog } from '../protocol/log/vault-log.ts'
import { nameOf } from '../protocol/quorum.ts'
import { openIndex, scratchDisk } from './device/index-database.ts'
import { type Session, startSession } from './device/session.ts'
import { isCheckpointDue, startFromCheckpoint, writeCheckpoint } from './files/checkpoints.ts'
import { distrustCheckpoint, restsOnCheckpoint, startOver } from './files/start-over.ts'
import { Catalog } from './parts/catalog/catalog.ts'
import { replay } from './parts/catalog/replay.ts'
import { Keyring } from './parts/keys/keyring.ts'
import { rescueAdvice } from './parts/rescue-advice.ts'

const entriesBetweenTries = 32

/** One vault inside a running client: its log, its keys in memory, and its catalog. */
export class OpenVault {
  readonly id: VaultId
  readonly session: Session
  readonly log: VaultLog
  readonly keyring: Keyring
  readonly catalog: Catalog
  /** For work that one process does once at a time, such as opening an epoch. */
  readonly turns = new Turns<'epoch' | 'start'>()

  constructor(session: Session, id: VaultId) {
    this.id = id
    this.session = session
    this.log = new VaultLog(session, session.ledger, id, session.certificate)
    this.keyring = new Keyring(this)
    this.catalog = new Catalog(session.database, id)
  }

  get state(): VaultState {
    return this.log.state
  }

  get name(): string {
    return this.catalog.profile.name ?? this.id
  }

  /** For a command that a message advises. Another owner's name may also be one of ours, or hold a shell's syntax. */
  get argument(): string {
    return this.state.owner === this.session.device.user && /^[\p{L}\p{N}_.-]+$/u.test(this.name) ? this.name : this.id
  }

  /** Brings the catalog up to the ledger. It needs the network only to open an epoch. */
  readonly readEntries = coalesce(async () => {
    await replay({
      catalog: this.catalog,
      keyOf: (epoch) => this.keyring.find(epoch),
      isUndone: (seq, user, device) => isUndone(this.state, seq, user, device),
      startOver: () => startOver(this),
      warn: (message) => this.warn(message),
    })
    this.#considerCheckpoint()
  })

  /** Brings the ledger alone up to date. It needs no key. */
  async syncLog(): Promise<VaultState> {
    await this.log.sync().catch(async (error: unknown) => {
      // An entry that was decided breaks no rule, unless the checkpoint that it is held against was forged.
      if (kindOf(error) !== 'invalid' || !restsOnCheckpoint(this)) throw error
      await distrustCheckpoint(this)
    })
    await startOver(this)
    return this.state
  }

  /** Brings the ledger and the catalog up to every write that was acknowledged before the call. */
  async sync(): Promise<VaultState> {
    if (!this.session.ledger.state(this.id)?.head.seq) await this.turns.take('start', () => startFromCheckpoint(this))
    const state = await this.syncLog()
    if (state.removal?.purged) throw new NotFoundError('the vault was removed')
    this.require('read', 'owner', 'writer', 'reader')
    await this.readEntries()
    if (state.epochs.length > 0 && !this.catalog.profile.name)
      throw new DamagedError(`the key to the vault's first entries is missing.\n${rescueAdvice(this.id)}`)
    return this.state
  }

  #checkpointing: Promise<void> | undefined
  #checkpointTriedAt = 0

  /** Starts a checkpoint in the background, if one is due and the owner has just written from this device. */
  #considerCheckpoint(): void {
    const { head, removal } = this.state
    if (this.#checkpointing || head.author !== this.session.transport.self || head.seq <= this.#checkpointTriedAt)
      return
    if (removal || this.role !== 'owner' || !isCheckpointDue(this)) return
    this.#checkpointTriedAt = head.seq + entriesBetweenTries
    this.#checkpointing = writeCheckpoint(this)
      .catch((error: unknown) => this.warn(`could not write a checkpoint, which loses nothing: ${messageOf(error)}`))
      .finally(() => {
        this.#checkpointing = undefined
      })
  }

  /** Waits for the work that runs behind the caller's back. */
  async settle(): Promise<void> {
    await this.#checkpointing
    await this.log.flush()
  }

  /** The same vault with an empty index of its own, which goes when the result is disposed of. */
  scratch(): OpenVault & Disposable {
    const session = startSession(this.session, this.session.certificate, this.session.warn, openIndex(scratchDisk))
    return Object.assign(new OpenVault(session, this.id), { [Symbol.dispose]: () => session.database.close() })
  }

  /** How long the log holds a segment that no file names yet. */
  get leaseMs(): number {
    return Math.min(maxLeaseMs, this.session.timings().uploadLeaseMs)
  }

  get role(): MemberRole | undefined {
    return roleOfDevice(this.state, this.session.device)
  }

  /** Spares the network a request that it would refuse. */
  require(act: string, ...roles: MemberRole[]): void {
    const { role, session } = this
    if (role && roles.includes(role)) return
    const caller = {
      kind: 'client',
      id: session.transport.self,
      device: session.device,
      quotaBytes: undefined,
    } as const
    throw new DeniedError(role ? `the vault's ${role} may not ${act}` : refusalFor(this.state, caller))
  }

  placement(segment: SegmentId): Placement {
    const placement = this.session.ledger.placement(this.id, segment)
    if (!placement) throw new NotFoundError(`segment ${segment} was pruned`)
    return placement
  }

  contentKey(): Uint8Array {
    return present(this.catalog.profile.contentKey, "the vault's content key")
  }

  warn(message: string, peer?: PeerId): void {
    const named = peer ? `${nameOf(this.session.directory, peer)} ${message}` : message
    this.session.warn({ message: named, vault: this.id, ...(peer && { peer }) })
  }
}
