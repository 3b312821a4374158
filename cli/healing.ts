import { type Command, Option } from 'commander'
import type { Client, HealOptions, VaultInfo } from '../owner-client/index.ts'
import { collect } from './arguments.ts'

export interface HealFlags {
  heal?: HealOptions['heal']
  successor?: string[]
}

export function withHealFlags(command: Command, byDefault = ' (default: any)'): Command {
  const help = `which key servers may replace a lost one while you are away${byDefault}`
  return command
    .addOption(new Option('--heal <which>', help).choices(['any', 'listed', 'off']))
    .option(
      '--successor <peer>',
      'a key server or auditor to list; may be repeated (default: all there are now)',
      collect,
    )
}

export const healOptionsOf = ({ heal, successor }: HealFlags): HealOptions => ({ heal, successors: successor })

export function describeOrder(client: Client, { heal, successors }: VaultInfo): string {
  if (heal === 'off') return 'Nothing replaces a lost key server until you run `strew vault reshare`.'
  const names = successors.map((peer) => client.nameOf(peer)).join(', ')
  return `A lost key server or auditor is replaced by ${heal === 'any' ? 'any certified one' : `one of ${names}`}.`
}
