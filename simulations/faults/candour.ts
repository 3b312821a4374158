import { toHex } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import { sample } from '../../crypto/random.ts'
import { shareIdOf } from '../../keyserver/logged-keys.ts'
import { pathOf } from '../../node/storage/piece-file.ts'
import { healMethods } from '../../protocol/heal/protocol.ts'
import type { Aftermath } from './aftermath.ts'
import type { VirtualDisk } from './disk.ts'
import { sharesOn } from './healing.ts'
import type { Host } from './host.ts'
import { rotCell } from './rot.ts'
import { pick } from './scenario.ts'
import { placementsIn } from './witness.ts'

/** How many more storage peers and key servers may go, by the disks. Only an audit finds a piece whose bytes rotted. */
function trueSpares({ world, witness }: Aftermath, withRottenShare: ReadonlySet<Host>) {
  const { state } = witness.tip
  const count = (peers: readonly PeerId[], holds: (host: Host) => boolean) =>
    peers.map((peer) => present(world.hosts.get(peer))).filter((host) => host.life.alive && holds(host)).length
  const pieces = placementsIn(witness.tip).map((segment) => {
    const has = ({ id, disk }: Host) =>
      segment.holders.some(
        ({ peer, point }) => peer === id && disk.paths(pathOf({ vault: state.id, segment, point })).length > 0,
      )
    return count([...world.hosts.keys()], has) - segment.k
  })
  const { servers, commitments } = state.committee
  const codewords = state.epochs.map(
    ({ capsule, holders }) =>
      count(holders, ({ disk }) => disk.paths('codewords').some((path) => path.includes(toHex(capsule.id)))) -
      commitments.length,
  )
  const hasShare = (host: Host) =>
    !withRottenShare.has(host) && sharesOn(host, state).includes(toHex(shareIdOf(state.committee)))
  return {
    peers: Math.min(...pieces, ...codewords),
    keyServers: count(servers, hasShare) - commitments.length,
    fullPeers: state.settings.n - Math.max(state.settings.k, commitments.length),
    fullKeyServers: servers.length - commitments.length,
  }
}

/** Harms some peers, whatever the vault can bear, and holds the owner's `status` against the disks. It ends a run. */
export async function checkStatus(aftermath: Aftermath, backups: ReadonlyMap<Host, VirtualDisk>): Promise<void> {
  const { world, workload, owner } = aftermath
  const dice = world.dice('last harm')
  const withRottenShare = new Set<Host>()
  for (const auditor of world.withRole('auditor')) world.crash(auditor)
  world.wire.closed = healMethods.take.service
  const peers = [...backups.keys()].filter(({ role, life }) => life.alive && role !== 'auditor')
  for (const host of sample(dice.random, peers, dice.below(5))) {
    const harm = pick(dice, ['stops', 'is restored', host.role === 'storage' ? 'is restored' : 'has its shares rot'])
    world.note(`${host.name} ${harm}`)
    world.crash(host)
    host.faulty = true
    if (harm === 'is restored') host.disk.restore(present(backups.get(host)))
    if (harm === 'has its shares rot') {
      host.disk.alter('keyserver.db', (database) => {
        database.exec("DELETE FROM shares WHERE stage != 'current'")
        if (database.prepare('SELECT 1 FROM shares').get()) rotCell(database, dice, ['shares', 'share'])
      })
      withRottenShare.add(host)
    }
    if (harm !== 'stops') await host.boot()
  }

  const { value: status } = await workload.run(owner, 'status', (vault) => vault.status())
  if (!status) return
  world.count(`status: ${status.health}`)
  const truth = trueSpares(aftermath, withRottenShare)
  const { health, reading, redundancy, keyServers } = status
  const claims: [boolean, string][] = [
    [health !== 'unreadable' && Math.min(truth.peers, truth.keyServers) < 0, `it is ${health}`],
    [
      health === 'healthy' && (truth.peers < truth.fullPeers || truth.keyServers < truth.fullKeyServers),
      'it is healthy',
    ],
    [Math.max(reading.survivesPeers, redundancy.survivesPeers) > Math.max(0, truth.peers), 'more peers may go'],
    [
      Math.max(reading.survivesKeyServers, keyServers.survives) > Math.max(0, truth.keyServers),
      'more key servers may go',
    ],
  ]
  for (const [isFalse, claim] of claims)
    if (isFalse) world.fail('status flatters', `status says that ${claim}, and the disks say ${JSON.stringify(truth)}`)
}
