import { DamagedError, InvalidError, NotFoundError, StrewError } from '../../../crypto/errors.ts'
import type { PeerId, VaultId } from '../../../crypto/ids.ts'
import type { SigningKey } from '../../../crypto/signature.ts'
import { latestEpochNumber } from '../../../protocol/log/state.ts'
import type { Session } from '../../device/session.ts'
import { openChanges } from '../../parts/catalog/changes.ts'
import { listEveryVault } from '../recovery/every-vault.ts'
import { Chronicle } from './chronicle.ts'
import { Salvage } from './salvage.ts'

export interface Search {
  label: string
  before: number | Date
  rootKey: SigningKey
  signal: AbortSignal | undefined
}

export interface Found {
  name: string
  hints: PeerId[]
  chronicle: Chronicle
  /** It has every key from before the theft that can still be had. */
  salvage: Salvage
}

/** Gets the keys from before the theft, and with them the name that the vault was given. */
async function salvageName(chronicle: Chronicle, salvage: Salvage, signal?: AbortSignal): Promise<string | undefined> {
  const { state, earlier = state, naming, epochs } = chronicle
  const all = [...epochs.keys()]
  const sound = all.filter((epoch) => epoch <= Math.max(1, latestEpochNumber(earlier)))
  await salvage.open(sound, signal)
  // The servers of that time may be gone, and an honest reshare since then has carried the keys along.
  await salvage.open(all, signal, () => sound.every((epoch) => salvage.keys.has(epoch) || epochs.get(epoch)?.abandoned))
  const key = salvage.keys.get(1)
  const [shortfall] = (key ? sound : all).flatMap((epoch) => salvage.shortfalls.get(epoch) ?? [])
  if (shortfall) {
    shortfall.message += '\nIf the thief opened that epoch, go back to an earlier entry or time.'
    throw shortfall
  }
  if (key) return naming && openChanges(key, naming).profile?.name
  throw new DamagedError(
    `the keys of vault ${state.id} cannot be had: a reshare left them out, and the safety delay after it has ended`,
  )
}

/** Finds one of the user's own vaults by its ID or its first name. A thief can change the name, or hide it. */
export async function findSpoiled(session: Session, kept: DisposableStack, search: Search): Promise<Found> {
  const { label, before, rootKey, signal } = search
  const listed = [...(await listEveryVault(session)).vaults]
  const byId = listed.filter(([id]) => id === label)
  const found = new Map<VaultId, Found>()
  const errors = new Map<VaultId, StrewError>()
  for (const [id, listers] of byId.length > 0 ? byId : listed) {
    const hints = [...new Set([...listers, ...(session.ledger.state(id)?.committee.servers ?? [])])]
    using own = new DisposableStack()
    const chronicle = own.use(new Chronicle(session, id, before))
    try {
      await chronicle.begin(hints, signal)
      if (chronicle.state.owner !== session.device.user) continue
      await chronicle.read(hints, signal)
      if (chronicle.state.removal?.purged || !chronicle.naming) continue
      const salvage = new Salvage(session, chronicle, rootKey)
      const name = await salvageName(chronicle, salvage, signal)
      if (!name || ![id, name].includes(label)) continue
      found.set(id, { name, hints, chronicle, salvage })
      kept.use(own.move())
    } catch (error) {
      signal?.throwIfAborted()
      if (!(error instanceof StrewError)) throw error
      // A vault that no server lists is one that this device remembers, and may have been put out of.
      if (listers.length > 0 || error.kind !== 'denied') errors.set(id, error)
    }
  }
  // A thief can remove a vault and make another of its name.
  const older = [...found.values()].filter(({ chronicle }) => chronicle.earlier?.head.seq !== 0)
  const [first, second] = older.length > 0 ? older : found.values()
  if (second) {
    const lines = [...found].map(([id, { chronicle }]) => `  ${id}${chronicle.state.removal ? ' (removed)' : ''}`)
    throw new InvalidError([`"${label}" names several vaults. Use one of:`, ...lines].join('\n'))
  }
  if (first) {
    for (const [id, { message }] of errors)
      session.warn({ message: `cannot tell whether vault ${id} is also named "${label}": ${message}`, vault: id })
    return first
  }
  const [error] = errors.values()
  throw error ?? new NotFoundError(`you own no vault "${label}". Give its ID, or the name that it was created with.`)
}
