import { InvalidError, present } from '../../crypto/errors.ts'
import type { VaultId } from '../../crypto/ids.ts'
import { newestFormat } from '../../crypto/record.ts'
import { type Role, roles } from '../../network/transport.ts'
import { wakeAuditor } from '../../protocol/audit/protocol.ts'
import { maxK, maxKeyServers, maxN } from '../../protocol/limits.ts'
import { type Action, type Committee, type Settings, vaultIdOf } from '../../protocol/log/entry.ts'
import { flawIn } from '../../protocol/log/vault-rules.ts'
import { writeQuorum } from '../../protocol/placement.ts'
import type { Session } from '../device/session.ts'
import type { OpenVault } from '../open-vault.ts'
import { sealChanges } from '../parts/catalog/changes.ts'
import { dealToKeyServers, firstEntry } from '../parts/keys/deal.ts'
import { firstDelegation } from './audit/delegate.ts'
import { checkKeep } from './upkeep/retention.ts'
import { type HealOptions, orderOf } from './upkeep/standing-order.ts'

type Parts = Pick<OpenVault, 'id' | 'session' | 'log' | 'naming' | 'warn' | 'rights' | 'epochs' | 'replica'>

const defaultKeepMs = 30 * 86_400_000

export interface VaultOptions extends HealOptions {
  /** By default the newest that enough peers speak. Only in format 1 can members of the first release open it. */
  format?: number | undefined
  /** Any k of n pieces give the data back. 4 of 8 by default. */
  code?: { k: number; n: number } | undefined
  /** Any t of m key servers open the vault. 3 of 5 by default. */
  threshold?: { t: number; m: number } | undefined
  /** `relayed` by default. Segments under 1 MiB are coded independently in either case. */
  coding?: Settings['coding'] | undefined
  publicAudit?: boolean | undefined
  /** How long old versions stay. 30 days by default. */
  keepMs?: number | undefined
  /** How many storage peers get each of a capsule's ciphertexts. All n by default. */
  fanout?: number | undefined
  /** How many storage peers each key server asks for a codeword. t by default. */
  ask?: number | undefined
}

/** The options with their defaults. Throws InvalidError for a choice that cannot work. */
export function settle(options: VaultOptions) {
  const { code: { k, n } = { k: 4, n: 8 }, threshold: { t, m } = { t: 3, m: 5 } } = options
  const { coding = 'relayed', publicAudit = false, keepMs = defaultKeepMs, fanout = n, ask = Math.min(t, n) } = options
  const bounds = [
    ['k', k, maxK],
    ['n', n, maxN],
    ['t', t, maxKeyServers],
    ['m', m, maxKeyServers],
    ['fanout', fanout, maxN],
    ['ask', ask, maxN],
  ] as const
  for (const [name, value, most] of bounds) {
    if (!Number.isInteger(value) || value < 1 || value > most)
      throw new InvalidError(`${name} is from 1 to ${most}, and ${value} is not`)
  }
  checkKeep(keepMs)
  if (![1, newestFormat].includes(options.format ?? 1)) throw new InvalidError(`the format is 1 or ${newestFormat}`)
  if (coding !== 'relayed' && coding !== 'independent') throw new InvalidError('the coding is independent or relayed')
  const settings: Settings = { k, n, coding, fanout, ask, publicAudit }
  const flaw = flawIn(settings, t, m)
  if (flaw) throw new InvalidError(flaw)
  return { settings, keepMs, t, m }
}

/** The newest format, unless the vault would lack a peer that it could have in the first. */
async function formatFor({ directory }: Session, wanted: Record<Role, number>): Promise<number> {
  const isServed = async (role: Role) => {
    const ready = await directory.ready(role, wanted[role])
    return ready.filter(({ format }) => format >= newestFormat).length >= Math.min(wanted[role], ready.length)
  }
  const areServed = async () => (await Promise.all(roles.map(isServed))).every(Boolean)
  // A peer may have been upgraded since this device last met it.
  return (await areServed()) || (await directory.survey().then(areServed)) ? newestFormat : 1
}

async function formatActions(session: Session, options: VaultOptions, wanted: Record<Role, number>): Promise<Action[]> {
  const order = await orderOf(session.directory, options)
  const format = options.format ?? (await formatFor(session, wanted))
  if (format === newestFormat)
    return [
      { type: 'upgrade', format, wantsAuditor: true },
      { type: 'order', order },
    ]
  if ((options.heal ?? options.successors) === undefined || order.heal === 'off') return []
  throw new InvalidError(`a vault heals from format ${newestFormat} on, and enough of its peers must speak that`)
}

/** The first entry deals the key. The second opens an epoch and names the vault, and only then does it show. */
export async function createVault(session: Session, name: string, options: VaultOptions, open: (id: VaultId) => Parts) {
  const { random } = session
  const { settings, keepMs, t, m } = settle(options)
  await session.roster.candidates('', settings.n, Math.max(t, writeQuorum(settings)))
  const actions = await formatActions(session, options, { storage: settings.n, keyserver: m, auditor: 1 })
  const format = actions.length > 0 ? newestFormat : 1
  const target = (committee: Committee) => {
    const first = firstEntry(session, [{ type: 'create', settings, keepMs, committee }, ...actions])
    return { vault: vaultIdOf(first), servers: committee.servers, seq: 0, first }
  }
  const dealt = await dealToKeyServers(session, { count: m, threshold: t, prefer: [], avoid: [], format, target })
  session.ledger.append(dealt.vault, [{ entry: present(dealt.first) }])

  const vault = open(dealt.vault)
  const auditor = await firstDelegation(vault)
  const { action, key } = await vault.epochs.prepare(vault.log.state)
  const secret = sealChanges(key, { profile: { name, contentKey: random(32) } }, random)
  await vault.log.append(() => ({ actions: auditor ? [action, { type: 'delegate', auditor }] : [action], secret }))
  await vault.log.publish()
  await Promise.all([vault.replica.readEntries(), wakeAuditor(session, vault.log.state)])
  const next =
    format > 1
      ? 'It gets one as soon as there is one.'
      : `When one is, run: strew audit delegate ${vault.naming.argument}`
  if (!auditor) vault.warn(`no auditor is ready, so nothing repairs "${name}" while you are away. ${next}`)
  return vault
}
