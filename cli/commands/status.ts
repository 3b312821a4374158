import type { Command } from 'commander'
import { errorOfKind, messageOf, StrewError } from '../../crypto/errors.ts'
import { softwareTpmNotice } from '../../network/membership/software-tpms.ts'
import { escrowStatus } from '../../owner-client/escrow-status.ts'
import type { HolderStatus, VaultStatus } from '../../owner-client/index.ts'
import { formatSize } from '../../platform/quantities.ts'
import { parseVault } from '../arguments.ts'
import { counted, formatTime } from '../files.ts'
import { print, report, table, warn } from '../output.ts'
import { withClient } from '../with-client.ts'

function holderRow({
  name,
  zone,
  state,
  reason,
  pieces,
  bytes,
  freeBytes,
  lastAudit,
  damaged,
}: HolderStatus): string[] {
  const free = freeBytes === null ? '' : formatSize(freeBytes)
  const note = reason ?? (damaged > 0 ? `${damaged} damaged` : '')
  const audited = lastAudit ? formatTime(lastAudit.atMs) : 'never'
  return [name, zone ?? '', state, String(pieces), formatSize(bytes), free, audited, note]
}

function describe(status: VaultStatus): string[] {
  const { name, health, redundancy, space, keyServers, auditor, lastAuditMs, peers, repairs } = status
  const { k, n, segments, degraded, unreadable, soundPieces, survivesPeers, survivesZones } = redundancy
  const short = degraded > 0 ? `; ${degraded} short of pieces, the worst with ${soundPieces}` : ''
  const answering = keyServers.servers.filter(({ reachable }) => reachable).length
  const outcomes = [...Map.groupBy(repairs, ({ outcome }) => outcome)].map(
    ([outcome, own]) => `${own.length} ${outcome}`,
  )
  return [
    ...table([
      ['vault', `${name}: ${health}`],
      [
        'redundancy',
        `${counted(segments, 'segment')} at ${k} of ${n}${short}${unreadable > 0 ? `; ${unreadable} out of reach` : ''}`,
      ],
      [
        'survives',
        `the loss of ${counted(survivesPeers, 'storage peer')} or ${counted(survivesZones, 'zone')}, and of ${counted(keyServers.survives, 'key server')}`,
      ],
      ['space', `${formatSize(space.dataBytes)} of data, ${formatSize(space.storedBytes)} on the peers`],
      ['key servers', `${answering} of ${keyServers.servers.length} answer, ${keyServers.threshold} needed`],
      ['auditor', auditor?.name ?? 'none'],
      ['last audit', lastAuditMs === null ? 'never' : formatTime(lastAuditMs)],
      ['recent repairs', outcomes.join(', ') || 'none'],
    ]),
    '',
    ...table([['PEER', 'ZONE', 'STATE', 'PIECES', 'SIZE', 'FREE', 'LAST AUDIT', ''], ...peers.map(holderRow)]).map(
      (line) => line.trimEnd(),
    ),
  ]
}

function status(name: string | undefined, options: { json?: boolean }): Promise<void> {
  return withClient(async (client, signal) => {
    const softwareTpms = client.allowsSoftwareTpms
    const statuses: VaultStatus[] = []
    const failures: StrewError[] = []
    for (const label of name ? [name] : (await client.listVaults()).map(({ label }) => label)) {
      try {
        statuses.push(await (await client.currentVault(label, { withoutKey: true })).status({ signal }))
      } catch (error) {
        if (name || !(error instanceof StrewError)) throw error
        failures.push(errorOfKind(error.kind, `cannot read "${label}": ${error.message}`))
      }
    }
    const lines = statuses.flatMap((one, i) => [...(i > 0 ? [''] : []), ...describe(one)])
    report(options, name ? statuses[0] : statuses, () =>
      lines.length + failures.length > 0 ? lines : ['You have no vaults.'],
    )
    const warnings = statuses.flatMap(({ warnings }) => warnings).filter((warning) => warning !== softwareTpmNotice)
    if (softwareTpms && !options.json) print('', softwareTpmNotice)
    const escrowWarning = await escrowStatus(client).then(
      (escrow) => escrow?.warning,
      (error: unknown) => `cannot check your escrow: ${messageOf(error)}`,
    )
    for (const warning of [...warnings, ...(escrowWarning ? [escrowWarning] : [])]) warn(warning)
    for (const { message } of failures.slice(1)) warn(message)
    if (failures[0]) throw failures[0]
  })
}

export function register(program: Command): void {
  program
    .command('status')
    .description('show the redundancy, space and last audit of one vault, or of all')
    .argument('[vault]', "the vault's name", parseVault)
    .option('--json', 'print JSON')
    .action(status)
}
