import { InvalidError, NotFoundError } from '../../../crypto/errors.ts'
import type { Directory } from '../../../network/directory.ts'
import { maxListedSuccessors } from '../../../protocol/limits.ts'
import { healModes, type Order } from '../../../protocol/log/plan.ts'
import type { OpenVault } from '../../open-vault.ts'

type Parts = Pick<OpenVault, 'session' | 'log' | 'naming' | 'rights'>

export interface HealOptions {
  /** Who may take a lost key server's or auditor's place with no owner: `any` certified one, which is the default, or a `listed` one. */
  heal?: Order['heal'] | undefined
  /** For `listed`: key servers and auditors, by name or peer ID. By default, all that the network has now. */
  successors?: readonly string[] | undefined
}

export async function orderOf(directory: Directory, { successors, heal = successors ? 'listed' : 'any' }: HealOptions) {
  if (!healModes.includes(heal)) throw new InvalidError(`healing is one of ${healModes.join(', ')}`)
  if (successors && heal !== 'listed') throw new InvalidError('successors are named only with --heal listed')
  if (heal !== 'listed') return { heal, successors: [] } satisfies Order
  const servers = (await directory.survey()).filter(
    ({ roles, revoked }) => roles.some((role) => role !== 'storage') && !revoked,
  )
  const named = (given: string) => {
    const server = servers.find(({ id, name }) => given === id || given === name)
    if (server) return server
    throw new NotFoundError(
      `there is no key server or auditor ${JSON.stringify(given)}. Run \`strew peers\` to see them.`,
    )
  }
  const listed = [...new Set((successors?.map(named) ?? servers).map(({ id }) => id))]
  if (listed.length > maxListedSuccessors)
    throw new InvalidError(`an order lists at most ${maxListedSuccessors} peers. Name them with --successor.`)
  return { heal, successors: listed } satisfies Order
}

export function requireUpgraded({ log, naming }: Pick<Parts, 'log' | 'naming'>): void {
  if (log.state.format > 1) return
  throw new InvalidError(`"${naming.name}" is of format 1. First run: strew vault upgrade ${naming.argument}`)
}

/** Signs the order under which key servers replace each other. */
export async function setOrder(vault: Parts, options: HealOptions): Promise<void> {
  await vault.log.sync()
  vault.rights.require('choose how key servers are replaced', 'owner')
  requireUpgraded(vault)
  const order = await orderOf(vault.session.directory, options)
  await vault.log.append(() => ({ actions: [{ type: 'order', order }] }))
  await vault.log.publish()
}
