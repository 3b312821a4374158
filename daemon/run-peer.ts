import { bankSchema } from '../crypto/attestation/evidence.ts'
import { errorOfKind, kindOf, messageOf } from '../crypto/errors.ts'
import { systemRandom } from '../crypto/random.ts'
import { validate } from '../crypto/record.ts'
import { Machine } from '../network/authority/machine.ts'
import { certificateOf, type PeerFolder } from '../network/authority/peer-folder.ts'
import { startHost } from '../network/host/host.ts'
import type { Host } from '../network/host/options.ts'
import { alive } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Transport } from '../network/transport.ts'
import { systemClock } from '../platform/clock.ts'
import { networkFolderWarning } from '../platform/network-file-system.ts'
import { makeRoomToStart } from '../platform/reserve.ts'
import { Alerts } from './alerts.ts'
import { hooksIn, type NodeConfig, readNodeConfig } from './config.ts'
import { serveControl } from './control.ts'
import { hooksOf } from './hooks.ts'
import type { DaemonJournal } from './journal.ts'
import { aborted } from './lifetime.ts'
import { Membership, type Premises } from './membership.ts'
import { RunningRoles } from './running-roles.ts'
import type { SealedKeys } from './sealed-keys.ts'
import { type NodeStatus, statusAtRest } from './status.ts'
import { Upkeep } from './upkeep.ts'
import { Verdicts } from './verdicts.ts'

interface Serving {
  membership: Membership
  keys: SealedKeys
  host: Host
  upkeep: Upkeep
  verdicts: Verdicts
}

/** Unseals the keys and starts the host with them. */
async function boot(premises: Premises): Promise<Serving> {
  const { folder, config, machine, journal } = premises
  const membership = new Membership(premises)
  const { keys, signed } = await membership.unseal()
  if (membership.certificate.expiresAtMs <= systemClock.now()) {
    await membership.renew(keys.identity).catch((error: unknown) => {
      const reason = `the certificate has expired, and was not renewed: ${messageOf(error)}`
      // The authority may be lost for good, and members must still be able to read their data.
      if (kindOf(error) !== 'unavailable') throw errorOfKind(kindOf(error), reason)
      journal.warn('serving reads only', { reason })
    })
  }
  const host = await startHost({
    identity: keys.identity,
    credentials: { kind: 'peer', ...machine.attester(membership.enrolment.certificate) },
    network: membership.card(),
    policy: signed,
    disk: folder.disk,
    clock: systemClock,
    random: systemRandom,
    listen: config.listen,
    announceAddresses: config.announce,
    behindNat: config.behind_nat,
    acceptsExpired: () => membership.isOverdue,
  })
  const verdicts = new Verdicts(host, journal)
  return { membership, keys, host, verdicts, upkeep: new Upkeep(premises, membership, keys, host) }
}

/** Each role answers `alive` in the same way, and a host serves a protocol once. So the first role answers for all. */
function sharedByRoles(transport: Transport): Transport {
  let stopAlive: Promise<() => Promise<void>> | undefined
  return {
    self: transport.self,
    call: (...request) => transport.call(...request),
    async serve(service, handler) {
      if (service !== alive.service) return transport.serve(service, handler)
      if (stopAlive) return async () => {}
      stopAlive = transport.serve(service, handler)
      return stopAlive
    },
  }
}

function surroundingsOf(
  { folder, config, machine, journal }: Premises,
  { membership, keys, host }: Serving,
): PeerSurroundings {
  return {
    identity: keys.identity,
    diskKey: keys.diskKey,
    transport: sharedByRoles(host.transport),
    directory: host.directory,
    timings: () => host.timings(),
    announce: (freeBytes, usedBytes) => host.announce(freeBytes, usedBytes),
    authorityKey: membership.enrolment.authorityKey,
    capacityBytes: config.capacity,
    counter: machine.tpm.folderCounter,
    clock: systemClock,
    random: systemRandom,
    disk: folder.disk,
    journal,
  }
}

function statusOf({ membership, keys, host, upkeep, verdicts }: Serving, { fault }: RunningRoles): NodeStatus {
  const atRest = statusAtRest(membership.enrolment, host.policy(), systemClock.now())
  const { state, tpmFault } = upkeep.condition
  const connectedPeers = new Set(host.connections().flatMap(({ kind, id }) => (kind === 'peer' ? [id] : []))).size
  if (tpmFault) atRest.faults.push(`the TPM failed: ${tpmFault}`)
  else if (!state) atRest.faults.push('this machine is in no approved state, so other peers refuse it')
  if (fault) atRest.faults.push(fault)
  if (connectedPeers === 0)
    atRest.warnings.push('no other peer is connected. `strew doctor` shows which can be reached.')
  const daemon = {
    pid: process.pid,
    addresses: host.addresses(),
    state: state ?? null,
    sealGeneration: keys.era ?? 0,
    connectedPeers,
    connectedClients: host.connections().filter(({ kind }) => kind !== 'peer').length,
    openStreams: host.streamCount(),
    ...verdicts.list(),
  }
  return { ...atRest, running: true, daemon }
}

function metricsOf(status: NodeStatus, journal: DaemonJournal): string {
  const { daemon, faults, policy, softwareTpms, certificateExpires } = status
  journal.gauge('healthy', Number(faults.length === 0))
  journal.gauge('policy_number', policy)
  journal.gauge('software_tpms_allowed', Number(softwareTpms))
  journal.gauge('certificate_expiry_timestamp_seconds', Date.parse(certificateExpires) / 1000)
  journal.gauge('connected_peers', daemon?.connectedPeers ?? 0)
  journal.gauge('connected_clients', daemon?.connectedClients ?? 0)
  journal.gauge('open_streams', daemon?.openStreams ?? 0)
  journal.gauge('resident_memory_bytes', process.memoryUsage.rss())
  return journal.exposition()
}

/** Serves the roles in the peer's certificate until `stopped` aborts. */
export async function runPeer(folder: PeerFolder, journal: DaemonJournal, stopped: AbortSignal): Promise<void> {
  const config = await readNodeConfig(folder.path)
  // Before anything is measured or written: a folder that holds no peer stays as it is.
  const source = certificateOf(folder.enrolment()).name
  await makeRoomToStart(folder.disk)
  const remote = networkFolderWarning(folder.path)
  if (remote) journal.warn('unsafe folder', { warning: remote })
  using _lock = folder.lock()
  const hooks = hooksOf(hooksIn(config))
  await using _alerts = await Alerts.start({ journal, clock: systemClock, folder: folder.path, source, hooks, stopped })
  try {
    await servePeer(folder, config, journal, stopped)
  } catch (error) {
    if (!stopped.aborted) journal.problem('start', `the daemon cannot start: ${messageOf(error)}`)
    throw error
  }
}

/** What was started is stopped in reverse order. */
async function servePeer(folder: PeerFolder, config: NodeConfig, journal: DaemonJournal, stopped: AbortSignal) {
  await using started = new AsyncDisposableStack()
  const machine = started.use(await Machine.open(config, folder.disk))
  const ending = new AbortController()
  const premises = { folder, config, machine, journal, signal: AbortSignal.any([stopped, ending.signal]) }

  const serving = await boot(premises)
  const { host, upkeep, membership } = serving
  started.defer(() => host.stop())
  const upkept = upkeep.run()
  started.defer(() => {
    ending.abort()
    return upkept
  })
  await upkeep.inspect()

  const running = started.use(new RunningRoles(surroundingsOf(premises, serving), membership, host))
  await running.start()
  const status = () => statusOf(serving, running)
  if (config.metrics) {
    const { serveMonitoring } = await import('./monitoring.ts')
    const monitored = { metrics: () => metricsOf(status(), journal), faults: () => status().faults }
    started.use(await serveMonitoring(config.metrics, monitored))
  }
  const ready = host.joined().then(() => {
    const { name, peer, roles } = membership.certificate
    const { softwareTpms, number } = host.policy()
    journal.info('ready', { name, peer, roles: roles.join(), policy: number, softwareTpms })
  })
  ready.catch((error: unknown) => journal.warn('not joined', { reason: messageOf(error) }))
  started.use(
    await serveControl(folder.path, {
      status: () => upkeep.inspect().then(status),
      ready: () => ready.then(status),
      state: (bank) => machine.report(validate(bankSchema, bank, 'the bank')),
    }),
  )
  journal.problem('start', undefined)
  await aborted(stopped)
}
