import { ConflictError, InvalidError, kindOf, messageOf, NotFoundError } from '../crypto/errors.ts'
import type { PeerId, UserId, VaultId } from '../crypto/ids.ts'
import type { Signed } from '../crypto/signature.ts'
import type { PeerReport } from '../network/directory.ts'
import type { Surroundings } from '../network/surroundings.ts'
import { Budget } from '../platform/turns.ts'
import { ForkError } from '../protocol/log/forks.ts'
import { nameOf } from '../protocol/quorum.ts'
import type { Session, Warning } from './device/session.ts'
import { leaseMsOf } from './files/committer.ts'
import { openSession } from './open-vault.ts'
import { answersTo, labelOf } from './parts/labels.ts'
import { checkVaultName } from './parts/paths.ts'
import { createVault, settle, type VaultOptions } from './tasks/create-vault.ts'
import { findVaults } from './tasks/find-vaults.ts'
import type { RescueOptions, RescueReport } from './tasks/rescue/rescue.ts'
import { type RemoveOptions, removeVault, restoreVault } from './tasks/upkeep/retention.ts'
import { Vault, type VaultInfo } from './vault.ts'

const vaultsSyncedAtOnce = 8
/** Once a name is found, other vaults get this long to show that they have it too. */
const slowVaultMs = 3000

export interface ClientOptions {
  /** Hears of what went wrong without stopping the work: a peer that lied, or data on fewer than n peers. */
  onWarning?: ((warning: Warning) => void) | undefined
}

export interface ListedVault extends VaultInfo {
  /** What to call it: its name, with `@OWNER` or `#ID` added where that alone would not tell it from another. */
  label: string
}

/** The client's host on the network. */
export interface Link {
  allowsSoftwareTpms(): boolean
  hasMetPeer?(): boolean
  stop(): Promise<void>
}

/** A user's device on a network. Get one from `openClient`, and close it when done. */
export class Client implements AsyncDisposable {
  /** @internal */
  readonly session: Session
  readonly #link: Link
  readonly #vaults = new Map<VaultId, Vault>()
  #closing: Promise<void> | undefined

  /** @internal */
  constructor(place: Surroundings, certificate: Signed, { onWarning }: ClientOptions, link: Link) {
    this.session = openSession(place, certificate, (warning) => onWarning?.(warning))
    this.#link = link
  }

  get user(): UserId {
    return this.session.device.user
  }

  get device(): PeerId {
    return this.session.device.device
  }

  /** @internal */
  byId(id: VaultId): Vault {
    const vault = this.#vaults.get(id) ?? new Vault(this.session, id, () => this.allowsSoftwareTpms)
    this.#vaults.set(id, vault)
    return vault
  }

  /** The vault with this ID, with no traffic. Undefined if this device has not seen it, or knows that it was removed. */
  knownVault(id: VaultId): Vault | undefined {
    const state = this.session.ledger.state(id)
    return state && !state.removal ? this.byId(id) : undefined
  }

  /** How long staged content lasts on this network, unless it is renewed. */
  get leaseMs(): number {
    return leaseMsOf(this.session)
  }

  /** How long this network waits for an absent peer before it replaces it. */
  get repairGraceMs(): number {
    return this.session.timings().repairGraceMs
  }

  /** Whether this is a development network, where a quote proves nothing. */
  get allowsSoftwareTpms(): boolean {
    return this.#link.allowsSoftwareTpms()
  }

  /** @internal Whether no handshake has succeeded since the client was opened. */
  get isCutOff(): boolean {
    return this.#link.hasMetPeer?.() === false
  }

  /** The name in a peer's certificate, or its ID if this device has not met it. */
  nameOf(peer: PeerId): string {
    return nameOf(this.session.directory, peer)
  }

  /** Shakes hands with every peer that can be found. */
  peers(signal?: AbortSignal): Promise<PeerReport[]> {
    return this.session.directory.survey(signal)
  }

  async createVault(name: string, options: VaultOptions = {}): Promise<Vault> {
    checkVaultName(name)
    settle(options)
    if ((await this.listVaults()).some((vault) => vault.name === name && vault.owner === this.user)) {
      throw new ConflictError(`you have a vault named "${name}" already`)
    }
    return this.byId((await createVault(this.session, name, options, (id) => this.byId(id).open)).id)
  }

  /**
   * Removes a vault. If it holds data, nothing is freed for 7 days unless the recovery code is given, and until then
   * it can be restored. Returns the time at which that ends.
   */
  removeVault(vault: Vault, options: RemoveOptions = {}): Promise<number | undefined> {
    return removeVault(vault.open, options)
  }

  restoreVault(vault: Vault): Promise<void> {
    return restoreVault(vault.open)
  }

  /**
   * Takes a vault that this user owns back to before a theft. `label` is its ID, or the name that it was created with:
   * a spoiled vault may not open, so `vault` cannot be relied on to find it.
   */
  async rescueVault(label: string, options: RescueOptions): Promise<RescueReport> {
    return (await import('./tasks/rescue/rescue.ts')).rescueVault(
      this.session,
      (id) => this.byId(id).open,
      label,
      options,
    )
  }

  /** The vaults that this user owns or is a member of. `removed` adds those that wait to be purged. */
  async listVaults({ removed = false } = {}): Promise<ListedVault[]> {
    const { failures } = await this.#refresh()
    for (const [id, error] of failures) {
      const name = this.byId(id).open.naming.name
      this.session.warn({ message: `cannot read the vault "${name}": ${messageOf(error)}`, vault: id })
    }
    return this.#labelled(removed)
  }

  /**
   * The vault with this name, label or ID. One that this device has seen before is found with no traffic, and may
   * have been removed since: then its methods say so.
   */
  async vault(label: string, { removed = false } = {}): Promise<Vault> {
    const known = this.#match(label, removed)
    // A vault of our own comes before a shared one, so a shared one needs a look for it first.
    if (known && (known.owner === this.user || known.label !== known.name || this.#listed)) return this.byId(known.id)
    const { failures } = await this.#refresh(() => this.#match(label, removed)?.owner === this.user)
    const found = this.#match(label, removed)
    if (found) return this.byId(found.id)
    const [unread] = [...failures].filter(([id]) => !this.byId(id).open.catalog.profile.name).map(([, error]) => error)
    const [shutOut] = [...this.#shutOut]
      .filter(([id]) => [id, this.byId(id).open.naming.name].includes(label))
      .map(([, error]) => error)
    const reason = this.#labelled(true).some((vault) => answersTo(vault, label))
      ? `the vault "${label}" was removed. Run \`strew vault ls --removed\` to see until when it can be restored.`
      : `there is no vault "${label}". Run \`strew vault ls\` to see yours.`
    throw shutOut ?? unread ?? new NotFoundError(reason)
  }

  /**
   * The vault that has this name now, even if the one that had it when this device last looked was removed.
   * `withoutKey` leaves its files unread, so that a vault whose key is damaged can still be audited and repaired.
   */
  async currentVault(label: string, { withoutKey = false } = {}): Promise<Vault> {
    const vault = await this.vault(label)
    const { log, replica } = vault.open
    await (withoutKey ? log.sync() : replica.syncLog()).catch((error: unknown) => {
      // Each use of the vault says what it can do about that.
      if (!(error instanceof ForkError)) throw error
    })
    const current = log.state.removal ? await this.vault(label) : vault
    if (!withoutKey && !replica.fork) await current.open.replica.readEntries()
    return current
  }

  #listed = false
  readonly #shutOut = new Map<VaultId, unknown>()

  #labelled(removed: boolean): ListedVault[] {
    const all = this.session.ledger
      .vaults()
      .map((id) => this.byId(id))
      .filter(
        ({ open }) =>
          this.session.ledger.state(open.id) &&
          open.catalog.profile.name &&
          open.rights.role &&
          !this.#shutOut.has(open.id) &&
          (removed || !open.log.state.removal),
      )
      .map(({ info }) => info)
    return all
      .map((vault) => ({ ...vault, label: labelOf(vault, all, this.user) }))
      .sort((a, b) => a.label.localeCompare(b.label, 'en'))
  }

  #match(label: string, removed: boolean): ListedVault | undefined {
    const all = this.#labelled(removed)
    const exact = all.find((vault) => vault.label === label)
    const others = all.filter((vault) => answersTo(vault, label))
    if (exact || others.length < 2) return exact ?? others[0]
    throw new InvalidError(
      `"${label}" names several vaults. Use one of:\n${others.map((vault) => `  ${vault.label}`).join('\n')}`,
    )
  }

  /** Reads the logs of the vaults that are known here or listed by key servers. Once `isFound`, slow ones are left. */
  async #refresh(isFound = () => false): Promise<{ failures: Map<VaultId, unknown> }> {
    const { ledger } = this.session
    const found = await findVaults(this.session)
    const failures = new Map<VaultId, unknown>()
    const budget = new Budget(vaultsSyncedAtOnce)
    const known = ledger.vaults().filter((id) => !ledger.state(id)?.removal?.purged)
    const sync = async (id: VaultId) => {
      const { open } = this.byId(id)
      open.log.hints = found.get(id) ?? open.log.hints
      try {
        await open.replica.syncToRead()
        this.#shutOut.delete(id)
      } catch (error) {
        if (this.#closing) return
        if (kindOf(error) === 'denied') this.#shutOut.set(id, error)
        else if (!ledger.state(id)?.removal?.purged) failures.set(id, error)
      }
    }
    const impatient = Promise.withResolvers<void>()
    let cancel: (() => void) | undefined
    const syncing = [...new Set([...found.keys(), ...known, ...ledger.rottenVaults()])].map(async (id) => {
      await budget.run(1, () => sync(id))
      if (!cancel && isFound()) cancel = this.session.clock.after(slowVaultMs, impatient.resolve)
    })
    const all = Promise.all(syncing).then(() => {
      this.#listed = true
    })
    await Promise.race([all, impatient.promise]).finally(() => cancel?.())
    return { failures }
  }

  close(): Promise<void> {
    this.#closing ??= (async () => {
      await Promise.all([...this.#vaults.values()].map((vault) => vault.settle()))
      await this.#link.stop()
      this.session.database.close()
    })()
    return this.#closing
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}
