import { X509Certificate } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { Argument, type Command } from 'commander'
import { devnetFolder } from '../../daemon/folders.ts'
import { softwareTpmNotice } from '../../network/membership/software-tpms.ts'
import { type Role, roles } from '../../network/transport.ts'
import { parseSize } from '../../platform/quantities.ts'
import { startSoftwareTpm, stopSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { Devnet, type DevnetStatus, type Shape } from '../../simulations/devnet/devnet.ts'
import { collect, parseWholeNumber } from '../arguments.ts'
import { type JsonOption, printArmoured, report, table, tell } from '../output.ts'

const open = () => new Devnet(devnetFolder())

function describe({ peers, authority, softwareTpms }: DevnetStatus): string[] {
  const state = ({ pid }: { pid: number | null }) => (pid ? `running, pid ${pid}` : 'stopped')
  const rows = peers.map((peer) => [peer.name, peer.roles.join(), peer.peerId ?? 'not enrolled', state(peer)])
  const lines = table([['NAME', 'ROLE', 'PEER', 'STATE'], ...rows, ['authority', '', '', state(authority)]])
  return softwareTpms ? [...lines, softwareTpmNotice] : lines
}

async function up({ capacity, set, ...options }: Shape & JsonOption & { capacity?: number; set?: string[] }) {
  const devnet = new Devnet(devnetFolder(), {
    onEvent(event) {
      if (event.kind === 'accepted') tell(`${event.name}: quote accepted by ${event.by}, in state ${event.state}`)
    },
  })
  report(options, await devnet.up({ ...options, capacityBytes: capacity, settings: set }), describe)
  if (!options.json) tell('To use it: strew devnet invite > invitation.txt && strew init invitation.txt')
}

async function tpm(folder: string, options: JsonOption & { stop?: boolean }): Promise<void> {
  if (options.stop) return stopSoftwareTpm(folder)
  const { developmentVendor } = await import('../../platform/tpm/software/vendor.ts')
  const vendor = await developmentVendor(join(devnetFolder(), 'vendor'))
  const vendorRoot = join(devnetFolder(), 'vendor', 'root.pem')
  writeFileSync(vendorRoot, new X509Certificate(vendor.certificate).toString())
  const { tcti, pid } = await startSoftwareTpm(folder, { detached: true })
  await vendor.manufacture(tcti)
  report(options, { tcti, pid, vendorRoot }, () => [`tpm = ${JSON.stringify(tcti)}`])
  if (!options.json) tell(`Its endorsement certificate chains to ${vendorRoot}`)
}

export function register(program: Command): void {
  const devnet = program.command('devnet').description('run a development network on loopback, in STREW_DEVNET')
  devnet
    .command('up')
    .description('start the network, or restart it with its data')
    .option('--storage <count>', 'storage peers (8 in a new network)', parseWholeNumber)
    .option('--keyservers <count>', 'key servers (5 in a new network)', parseWholeNumber)
    .option('--auditors <count>', 'auditors (1 in a new network)', parseWholeNumber)
    .option('--zones <count>', 'spread new peers over this many zones (default: one each)', parseWholeNumber)
    .option('--capacity <size>', 'the most that each storage peer keeps', parseSize)
    .option('--set <key=value>', 'change the policy, as in attest.every=5s; may be repeated', collect)
    .option('--json', 'print JSON')
    .action(up)
  devnet
    .command('status')
    .description('list the peers')
    .option('--json', 'print JSON')
    .action((options: JsonOption) => report(options, open().status(), describe))
  devnet
    .command('add')
    .description('enrol and start one more peer')
    .addArgument(new Argument('<role>').choices(roles))
    .option('--zone <zone>', 'its zone (default: one of its own)')
    .option('--capacity <size>', 'the most that it keeps', parseSize)
    .option('--json', 'print JSON')
    .action(async (role: Role, options: JsonOption & { zone?: string; capacity?: number }) => {
      const peer = await open().add(role, { zone: options.zone, capacityBytes: options.capacity })
      report(options, peer, ({ name, peerId }) => [`${name} is ready, as ${peerId}`])
    })
  devnet
    .command('invite')
    .description('print an invitation for one user')
    .option('--quota <size>', 'the most that the user may store', parseSize)
    .option('--json', 'print JSON')
    .action(async (options: JsonOption & { quota?: number }) => {
      printArmoured(options, 'invitation', await open().invite({ quotaBytes: options.quota }))
    })
  const onePeer = (name: 'stop' | 'start' | 'tamper', description: string, outcome: string) =>
    devnet
      .command(`${name} <name>`)
      .description(description)
      .option('--json', 'print JSON')
      .action(async (peer: string, options: JsonOption) => {
        await open()[name](peer)
        report(options, open().status(), () => [`${peer} ${outcome}`])
      })
  onePeer('stop', 'cut the power to a peer and its TPM, or to "authority"', 'has no power')
  onePeer('start', 'boot a peer or "authority", and wait until it is ready', 'is ready')
  onePeer(
    'tamper',
    "extend a running peer's PCR with an unapproved measurement",
    'is in an unapproved state until it boots',
  )
  devnet
    .command('down')
    .description('stop everything and keep the data')
    .option('--json', 'print JSON')
    .action(async (options: JsonOption) => {
      await open().down()
      report(options, { folder: devnetFolder(), running: false }, ({ folder }) => [
        `Stopped. The data stays in ${folder}`,
      ])
    })
  devnet
    .command('tpm <folder>')
    .description('boot one software TPM, to rehearse `strew node` with, and print its line for node.toml')
    .option('--stop', 'cut its power instead')
    .option('--json', 'print JSON')
    .action(tpm)
}
