import type { Command } from 'commander'
import { DamagedError, errorOfKind, kindOf, messageOf, StrewError } from '../../crypto/errors.ts'
import { softwareTpmNotice } from '../../network/membership/software-tpms.ts'
import { escrowStatus } from '../../owner-client/escrow-status.ts'
import type { Ability, HolderStatus, VaultStatus } from '../../owner-client/index.ts'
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
  checked,
}: HolderStatus): string[] {
  const free = freeBytes === null ? '' : formatSize(freeBytes)
  const note = reason ?? (damaged > 0 ? `${damaged} lost or damaged` : checked ? '' : 'unchecked')
  const audited = lastAudit ? formatTime(lastAudit.atMs) : 'never'
  return [name, zone ?? '', state, String(pieces), formatSize(bytes), free, audited, note]
}

function describeAbility({ possible, survivesPeers, survivesKeyServers }: Ability, zones?: number): string {
  if (!possible) return 'not possible just now'
  const peers = `${counted(survivesPeers, 'storage peer')}${zones === undefined ? '' : ` or ${counted(zones, 'zone')}`}`
  return `survives the loss of ${peers}, and of ${counted(survivesKeyServers, 'key server')}`
}

function describeHealth({ health, checks }: VaultStatus): string {
  const worst = Object.entries(checks).flatMap(([part, own]) => (own === health ? part : []))
  return health === 'healthy' ? health : `${health} (${worst.join(', ')})`
}

function healingRows({ format, healing: { heal, spares, renewedMs, changes } }: VaultStatus): string[][] {
  const order =
    heal === 'off'
      ? 'off'
      : `with ${heal} key server${heal === 'any' ? '' : 's'}, ${counted(spares.length, 'spare')} ready`
  return [
    [
      'healing',
      renewedMs === null ? `none in format ${format}` : `${order}; shares last renewed ${formatTime(renewedMs)}`,
    ],
    ...changes.map(({ timeMs, text }) => ['', `${formatTime(timeMs)}  ${text}`]),
  ]
}

function describe(status: VaultStatus): string[] {
  const { name, reading, writing, redundancy, space, keyServers, auditor, lastAuditMs, peers, repairs } = status
  const { k, n, segments, degraded, unreadable, soundPieces, survivesZones } = redundancy
  const short = degraded > 0 ? `; ${degraded} short of pieces, the worst with ${soundPieces}` : ''
  const answering = keyServers.servers.filter(({ reachable }) => reachable).length
  const proven = keyServers.servers.filter(({ share }) => share === 'sound').length
  const outcomes = [...Map.groupBy(repairs, ({ outcome }) => outcome)].map(
    ([outcome, own]) => `${own.length} ${outcome}`,
  )
  return [
    ...table([
      ['vault', `${name}: ${describeHealth(status)}`],
      [
        'redundancy',
        `${counted(segments, 'segment')} at ${k} of ${n}${short}${unreadable > 0 ? `; ${unreadable} out of reach` : ''}`,
      ],
      ['reading', describeAbility(reading, survivesZones)],
      ['writing', describeAbility(writing)],
      ['space', `${formatSize(space.dataBytes)} of data, ${formatSize(space.storedBytes)} on the peers`],
      [
        'key servers',
        `${answering} of ${keyServers.servers.length} answer, ${proven} proved a share, ${keyServers.threshold} needed`,
      ],
      ...healingRows(status),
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

function status(name: string | undefined, options: { json?: boolean; check?: boolean }): Promise<void> {
  return withClient(async (client, signal) => {
    const softwareTpms = client.allowsSoftwareTpms
    const statuses: VaultStatus[] = []
    const failures: StrewError[] = []
    const { vaultsToReport } = await import('../../owner-client/vaults-to-report.ts')
    const vaults = await vaultsToReport(client, name).catch((error: unknown) => {
      throw options.check && kindOf(error) === 'unavailable' ? new DamagedError(messageOf(error)) : error
    })
    for (const vault of vaults) {
      try {
        statuses.push(await vault.status({ signal }))
      } catch (error) {
        if (name || !(error instanceof StrewError)) throw error
        failures.push(errorOfKind(error.kind, `cannot read "${vault.info.name}": ${error.message}`))
      }
    }
    const lines = statuses.flatMap((one, i) => [...(i > 0 ? [''] : []), ...describe(one)])
    report(options, name ? statuses[0] : statuses, () =>
      lines.length + failures.length > 0 ? lines : ['You have no vaults.'],
    )
    // The client warns of certificates by itself, as it does for every command.
    const warnings = statuses.flatMap((one) =>
      one.warnings
        .filter((warning) => warning !== softwareTpmNotice && warning !== one.certificates.warning)
        .map((warning) => (statuses.length > 1 ? `${one.name}: ${warning}` : warning)),
    )
    if (softwareTpms && !options.json) print('', softwareTpmNotice)
    const escrowWarning = await escrowStatus(client).then(
      (escrow) => escrow?.warning,
      (error: unknown) => `cannot check your escrow: ${messageOf(error)}`,
    )
    for (const warning of [...warnings, ...(escrowWarning ? [escrowWarning] : [])]) warn(warning)
    conclude(statuses, failures, options.check)
  })
}

/** Without `check`, only a vault that could not be looked into properly is a failure. */
function conclude(statuses: readonly VaultStatus[], failures: readonly StrewError[], check = false): void {
  const unread = statuses.flatMap(({ name, log: { failure } }) =>
    failure ? errorOfKind(failure.kind, `the log of "${name}" cannot be read, so this report may be out of date`) : [],
  )
  const unwell = statuses.flatMap(({ name, health, writing }) =>
    health !== 'healthy' ? `"${name}" is ${health}` : writing.possible ? [] : `"${name}" refuses writes`,
  )
  const [first, ...others] = [...failures, ...(check ? [] : unread)]
  for (const { message } of others) warn(message)
  if (check && (first || unwell.length > 0))
    throw new DamagedError([...unwell, ...(first ? [first.message] : [])].join(', '))
  if (first) throw first
}

export function register(program: Command): void {
  program
    .command('status')
    .description('show the health, redundancy, space and last audit of one vault, or of all')
    .argument('[vault]', "the vault's name", parseVault)
    .option('--check', 'exit 6 unless all is healthy and can be written to')
    .option('--json', 'print JSON')
    .action(status)
}
