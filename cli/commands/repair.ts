import type { Command } from 'commander'
import { DamagedError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { RepairReport } from '../../owner-client/index.ts'
import { parseVault } from '../arguments.ts'
import { describePart, describeUnreadable, listed, shareRemedy } from '../damage.ts'
import { counted } from '../files.ts'
import { report, warn } from '../output.ts'
import { progressBar } from '../progress.ts'
import { withClient } from '../with-client.ts'

function describe(
  { repaired, unrepaired, unreadable }: RepairReport,
  nameOf: (peer: PeerId) => string,
  serversAway: boolean,
): string[] {
  if (repaired.length + unrepaired.length + unreadable.length === 0)
    return [serversAway ? 'No piece needs repair.' : 'Nothing needs repair.']
  const where = ({ from, to }: RepairReport['repaired'][number]) =>
    from === to ? `mended on ${nameOf(to)}` : from ? `${nameOf(from)} to ${nameOf(to)}` : `added on ${nameOf(to)}`
  return [
    `Made ${counted(repaired.length, 'repair')}.`,
    ...listed(repaired.map((one) => [describePart(one), where(one), one.cause])),
    ...(unrepaired.length > 0 ? ['Not repaired:'] : []),
    ...listed(unrepaired.map((one) => [describePart(one), one.reason])),
    ...describeUnreadable(unreadable),
  ]
}

function repair(name: string, options: { full?: boolean; json?: boolean }): Promise<void> {
  return withClient(async (client, signal) => {
    const vault = await client.currentVault(name, { withoutKey: true })
    const result = await vault.repair({ full: options.full, signal, ...progressBar('auditing') })
    const away = vault.info.keyServers.filter((server) => result.unreachable.includes(server))
    report(options, result, () => describe(result, (peer) => client.nameOf(peer), away.length > 0))
    if (away.length > 0) {
      const names = away.map((server) => client.nameOf(server)).sort()
      warn(`repair cannot replace a key server. If ${names.join(' or ')} is gone for good: strew vault reshare ${name}`)
    }
    if (result.unreadable.length > 0)
      throw new DamagedError('some data is too damaged to rebuild. Bring back any missing peer, or store it again.')
    const failedShares = result.unrepaired.filter(({ share }) => share).length
    if (failedShares > 0)
      throw new DamagedError(`repair cannot mend a key server's share. ${shareRemedy(vault.info, name, failedShares)}`)
    if (result.unrepaired.length > 0)
      throw new UnavailableError(
        'some pieces are still missing. Add storage peers or bring them back, and run this again.',
      )
  })
}

export function register(program: Command): void {
  program
    .command('repair')
    .description('audit a vault, and rebuild now what failed or lies on peers that do not answer')
    .argument('<vault>', "the vault's name", parseVault)
    .option('--full', 'check every byte first instead of a sample; it downloads the vault once')
    .option('--json', 'print JSON')
    .action(repair)
}
