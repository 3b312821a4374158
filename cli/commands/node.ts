import { join } from 'node:path'
import { type Command, Option } from 'commander'
import { type Bank, bankSchema } from '../../crypto/attestation/evidence.ts'
import { StrewError } from '../../crypto/errors.ts'
import { contactFor, hooksIn, nodeConfigFile, readNodeConfig } from '../../daemon/config.ts'
import { askDaemon, NotRunningError } from '../../daemon/control.ts'
import { nodeFolder, ownNodeFolder } from '../../daemon/folders.ts'
import { runUntilSignalled } from '../../daemon/lifetime.ts'
import { answerWithinMs, type NodeStatus, statusIn } from '../../daemon/status.ts'
import { Machine } from '../../network/authority/machine.ts'
import {
  enrolmentVoucherFile,
  type StateReport,
  stateReportFile,
  stateReportSchema,
} from '../../network/authority/messages.ts'
import { certificateOf, PeerFolder } from '../../network/authority/peer-folder.ts'
import { softwareTpmNotice } from '../../network/membership/software-tpms.ts'
import { systemClock, within } from '../../platform/clock.ts'
import { parseDuration } from '../../platform/quantities.ts'
import { type JsonOption, printArmoured, report, table, tell } from '../output.ts'
import { registerDrain } from './node/drain.ts'

type Options = JsonOption & { dir?: string }

const folderIn = ({ dir }: Options) => new PeerFolder(ownNodeFolder(dir))

function describe({ daemon, ...status }: NodeStatus): string[] {
  const running = daemon && [
    ['daemon', `running, pid ${daemon.pid}`],
    ['state', daemon.state ?? 'not approved'],
    ['connected', `${daemon.connectedPeers} peers, ${daemon.connectedClients} clients`],
    ...daemon.addresses.map((address) => ['address', address]),
    ...daemon.refused.map(({ name, reason }) => ['refuses', `${name}: ${reason}`]),
  ]
  const lines = table([
    ['peer', `${status.name} (${status.roles.join(', ')}) in zone ${status.zone}`],
    ['ID', status.peerId],
    ['network', `${status.network}, policy ${status.policy}`],
    ['certificate', `until ${status.certificateExpires}`],
    ...(running ?? [['daemon', 'not running']]),
    ...status.warnings.map((warning) => ['warning', warning]),
    ...status.faults.map((fault) => ['fault', fault]),
  ])
  return status.softwareTpms ? [...lines, softwareTpmNotice] : lines
}

async function enroll(voucherFile: string, options: Options): Promise<void> {
  const { enrol } = await import('../../daemon/enrol.ts')
  const { visitAuthority } = await import('../../network/authority/visit.ts')
  const folder = folderIn(options)
  const voucher = await enrolmentVoucherFile.read(voucherFile)
  const config = await readNodeConfig(folder.path)
  const contact = contactFor(config, voucher)
  await enrol({
    ...{ folder, config, voucher },
    reach: (identity, business) => visitAuthority({ contact, identity, clock: systemClock }, business),
  })
  report(options, await statusIn(folder), describe)
}

async function run(options: Options): Promise<void> {
  const { runPeer } = await import('../../daemon/run-peer.ts')
  await runUntilSignalled((journal, signal) => runPeer(folderIn(options), journal, signal))
}

async function status(options: Options & { wait?: number }): Promise<void> {
  const folder = new PeerFolder(nodeFolder(options.dir))
  const found = await statusIn(folder, options.wait)
  report(options, found, describe)
  if (!found.running)
    throw new NotRunningError(`no daemon is running in ${folder.path}. \`strew node run\` starts one.`)
  if (found.faults.length > 0) throw new StrewError(`${found.name} is not healthy: ${found.faults.join('; ')}`)
}

/** A running daemon answers for itself: measuring this command's release on top of its own would cut it off. */
async function reportState(folder: PeerFolder, bank: Bank): Promise<StateReport> {
  try {
    const request = { command: 'state', argument: bank }
    return await within(systemClock, answerWithinMs, undefined, (signal) =>
      askDaemon(folder.path, request, stateReportSchema, signal),
    )
  } catch (error) {
    if (!(error instanceof NotRunningError)) throw error
  }
  const config = await readNodeConfig(folder.path)
  using _lock = folder.lock()
  await using machine = await Machine.open(config, folder.disk)
  return await machine.report(bank)
}

async function state(options: Options & { bank: Bank }): Promise<void> {
  const made = await reportState(folderIn(options), options.bank)
  if (made.evidence.releaseLog.length > 1) {
    throw new StrewError('another release of Strew ran earlier in this boot. Reboot, and run this again.')
  }
  printArmoured(options, 'report', stateReportFile.format(made))
  if (!options.json) tell('Take this to the authority, and run `strew authority approve NAME FILE` there.')
}

async function testAlert(options: Options): Promise<void> {
  const { sendTestAlert } = await import('../test-alert.ts')
  // Root would run a program that the peer's user has named.
  const folder = folderIn(options)
  const { name } = certificateOf(folder.enrolment())
  const howToSet = `Set alert_command or alert_webhook in ${join(folder.path, nodeConfigFile)}.`
  await sendTestAlert(options, hooksIn(await readNodeConfig(folder.path)), name, howToSet)
}

export function register(program: Command): void {
  const node = program.command('node').description("enrol and run this machine's peer")
  const command = (usage: string, description: string) =>
    node
      .command(usage)
      .description(description)
      .option('--dir <folder>', "the peer's folder (default: STREW_NODE, or /var/lib/strew)")
  command('state', "print a report of this machine's measured state, for the authority to approve")
    .addOption(new Option('--bank <bank>', 'the PCR bank').choices(bankSchema.options).default('sha256'))
    .option('--json', 'print JSON')
    .action(state)
  command('enroll <token>', "prove this machine's TPM to the authority, with a token from a file or from -")
    .alias('enrol')
    .option('--json', 'print JSON')
    .action(enroll)
  command('run', 'serve the roles in the certificate until stopped').action(run)
  command('status', "show the peer's health; exit 0 only if it is running and healthy")
    .option('--wait <duration>', 'wait this long for the daemon to be ready', parseDuration)
    .option('--json', 'print JSON')
    .action(status)
  command('test-alert', 'send a test alert to the command and the webhook in node.toml')
    .option('--json', 'print JSON')
    .action(testAlert)
  registerDrain(command('drain', 'hand all that this peer holds to others, and say when it may be switched off'))
}
