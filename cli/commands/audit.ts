import type { Command } from 'commander'
import { DamagedError, InvalidError, UnavailableError } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { AuditReport } from '../../owner-client/index.ts'
import { parseDuration } from '../../platform/quantities.ts'
import { parseVault } from '../arguments.ts'
import { describePart, describeUnreachable, describeUnreadable, listed, shareRemedy } from '../damage.ts'
import { counted } from '../files.ts'
import { print, report, tell } from '../output.ts'
import { progressBar } from '../progress.ts'
import { interruptibly, withClient, withVault } from '../with-client.ts'

type Options = { json?: boolean }
type Verdicts = Pick<AuditReport, 'checked' | 'failed' | 'unreachable'>

function describe({ checked, failed, unreachable }: Verdicts, nameOf: (peer: PeerId) => string, rest = ''): string[] {
  return [
    `Checked ${counted(checked, 'piece')}${rest}: ${failed.length === 0 ? 'none' : failed.length} failed.`,
    ...listed(failed.map((failure) => [nameOf(failure.peer), describePart(failure), failure.reason])),
    ...describeUnreachable(unreachable, nameOf),
  ]
}

function conclude({ checked, failed, unreachable }: Verdicts, remedy: string): void {
  if (failed.length > 0) {
    const peers = new Set(failed.map(({ peer }) => peer)).size
    throw new DamagedError(`${counted(peers, 'peer')} failed the audit. ${remedy}`)
  }
  if (checked === 0 && unreachable.length > 0)
    throw new UnavailableError('no piece could be checked. Try again when more peers are back.')
}

function audit(name: string, options: Options & { full?: boolean }): Promise<void> {
  return withClient(async (client, signal) => {
    const vault = await client.currentVault(name, { withoutKey: true })
    const result = await vault.audit({ full: options.full, signal, ...progressBar('auditing') })
    const { info } = vault
    const shares = info.keyServers.filter((server) => !result.unreachable.includes(server)).length
    report(options, result, () => [
      ...describe(result, (peer) => client.nameOf(peer), ` and ${counted(shares, 'key share')}`),
      ...describeUnreadable(result.unreadable),
    ])
    const command = `strew repair ${name}`
    const repair = info.role === 'owner' ? `Mend it with: ${command}` : `The owner mends it with: ${command} --full`
    const failedShares = result.failed.filter(({ share }) => share).length
    const remedies = [
      ...(failedShares > 0 ? [shareRemedy(info, name, failedShares)] : []),
      ...(failedShares < result.failed.length ? [repair] : []),
    ]
    conclude(result, remedies.join('\n'))
  })
}

function delegate(name: string, auditor: string | undefined, options: Options & { dismiss?: boolean }): Promise<void> {
  if (auditor && options.dismiss) throw new InvalidError('name an auditor or give --dismiss, not both')
  return withVault(name, async (vault, signal, client) => {
    if (options.dismiss) await vault.dismissAuditor({ signal })
    const chosen = options.dismiss ? null : await vault.delegateAudits(auditor, { signal })
    report(options, { auditor: chosen }, () => [
      chosen
        ? `${client.nameOf(chosen)} now audits and repairs "${vault.info.name}". It cannot read it.`
        : `"${vault.info.name}" has no auditor. Nothing repairs it unless you run: strew repair ${name}`,
    ])
  })
}

function exportTicket(name: string, options: Options & { expires?: number }): Promise<void> {
  return withVault(name, async (vault) => {
    const tickets = await import('../../owner-client/tickets.ts')
    const ticket = await tickets.exportTicket(vault, { validForMs: options.expires })
    if (options.json) return report(options, { ticket }, () => [])
    print(...ticket.trimEnd().split('\n'))
    tell(
      'Anyone with this ticket can run `strew audit public FILE`. It shows where pieces lie, and nothing of their content.',
    )
  })
}

function auditPublicly(file: string, options: Options): Promise<void> {
  return interruptibly(async (signal) => {
    const tickets = await import('../../owner-client/tickets.ts')
    const { names, ...result } = await tickets.auditPublicly(await tickets.ticketFile.read(file), signal)
    report(options, result, ({ untagged }) => [
      ...describe(result, (peer) => names[peer] ?? peer),
      ...(untagged > 0 ? [`Not checked, until repair has tagged them: ${counted(untagged, 'piece')}`] : []),
    ])
    conclude(result, 'The owner mends it with: strew repair VAULT --full')
  })
}

export function register(program: Command): void {
  const group = program.command('audit').description("check that the peers still hold a vault's pieces and key shares")
  const command = (usage: string, description: string, isDefault = false) =>
    group.command(usage, { isDefault }).description(description).option('--json', 'print JSON')
  command('run', 'challenge every holder and key server; exit 6 if any fails. The word "run" may be left out.', true)
    .argument('<vault>', "the vault's name", parseVault)
    .option('--full', 'check every byte instead of a sample; it downloads the vault once')
    .action(audit)
  command('delegate', 'choose the auditor that audits and repairs the vault while you are away')
    .argument('<vault>', "the vault's name", parseVault)
    .argument('[peer]', "an auditor's name or ID (default: any that is ready)")
    .option('--dismiss', 'have no auditor')
    .action(delegate)
  command('export', 'print a ticket with which anyone can audit a vault made with --public-audit')
    .argument('<vault>', "the vault's name", parseVault)
    .option('--expires <duration>', 'how long the ticket is good for (default: for ever)', parseDuration)
    .action(exportTicket)
  command('public <file>', 'audit with nothing but a ticket, from a file or from -').action(auditPublicly)
}
