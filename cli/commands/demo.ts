import { randomBytes } from 'node:crypto'
import { createReadStream } from 'node:fs'
import { access, constants, stat, writeFile } from 'node:fs/promises'
import { basename, join, resolve } from 'node:path'
import type { Command } from 'commander'
import { DamagedError, InvalidError, NotFoundError, present, StrewError, systemCodeOf } from '../../crypto/errors.ts'
import { sha256Of } from '../../crypto/hash.ts'
import type { Client, SegmentInfo } from '../../owner-client/index.ts'
import { initClient } from '../../owner-client/init.ts'
import { openClient } from '../../owner-client/open-client.ts'
import { reasonOf } from '../../owner-client/tasks/local/problems.ts'
import { sleep, systemClock } from '../../platform/clock.ts'
import { formatSize } from '../../platform/quantities.ts'
import { describeHealed } from '../../protocol/heal/describe.ts'
import type { VaultState } from '../../protocol/log/state.ts'
import { type Devnet, ThrowAwayDevnet } from '../../simulations/devnet/devnet.ts'
import { print, report, table } from '../output.ts'
import { interruptibly } from '../with-client.ts'

const sampleBytes = 8 * 2 ** 20
const graceSeconds = 2
const healedWithinMs = 120_000
const pollMs = 250

type Say = (...lines: string[]) => void

/** `npm start` runs in the package's folder, and names the one that it was called from in `INIT_CWD`. */
async function findFile(given: string): Promise<string> {
  const { npm_lifecycle_event: script, INIT_CWD: calledFrom } = process.env
  const path = script === 'start' && calledFrom ? resolve(calledFrom, given) : resolve(given)
  await access(path, constants.R_OK).catch((error: unknown) => {
    throw systemCodeOf(error) === 'ENOENT'
      ? new NotFoundError(`there is no file ${given}`)
      : new InvalidError(`cannot read ${given}: ${reasonOf(error)}`)
  })
  if (!(await stat(path)).isFile()) throw new InvalidError(`${given} is not a regular file, and the demo stores one`)
  return path
}

function showPieces(client: Client, [first, ...others]: SegmentInfo[], say: Say): void {
  if (!first) {
    say('   The file is empty, so it has an entry in the log and no pieces.')
    return
  }
  const rows = first.pieces.map(({ peer, row }) => [
    `   ${client.nameOf(peer)}`,
    peer,
    row < first.k ? `block ${row + 1} of each stripe` : `its own combination, row ${row}`,
  ])
  say(
    `   All ${first.pieces.length} pieces of segment ${first.id} are on disk. Any ${first.k} give it back:`,
    ...table(rows),
  )
  if (others.length > 0)
    say(`   The file's other ${others.length === 1 ? 'segment is' : `${others.length} segments are`} placed likewise.`)
}

async function store(home: string, file: string, say: Say, signal: AbortSignal) {
  await using client = await openClient({ home })
  const vault = await client.createVault('demo')
  const { path, bytes } = await vault.upload(file, basename(file), { signal })
  const segments = vault.locate((await vault.stat(path)).content)
  const short = segments.find(({ pieces }) => pieces.length < vault.info.n)
  if (short)
    throw new StrewError(
      `only ${short.pieces.length} of ${vault.info.n} pieces were stored, and the demo needs them all`,
    )
  say(`   ${formatSize(bytes)} went out once, encrypted. The peers did the coding.`)
  showPieces(client, segments, say)
  return { stored: { path, bytes, segments }, seated: vault.info.keyServers.map((peer) => client.nameOf(peer)) }
}

async function tamper(devnet: Devnet, home: string, name: string, say: Say): Promise<string> {
  await devnet.tamper(name)
  await using client = await openClient({ home })
  const found = (await client.peers()).find((peer) => peer.name === name)
  if (found?.state !== 'refused')
    throw new StrewError(`${name} was tampered with, and is ${found?.state} instead of refused`)
  say(`   ${name} refused: ${found.reason}`)
  return present(found.reason)
}

/** Reads the vault's log until none of `lost` has a seat, and returns their successors. It changes nothing itself. */
async function watchHealing(home: string, lost: readonly string[], say: Say, signal: AbortSignal): Promise<string[]> {
  await using client = await openClient({ home })
  const { log } = (await client.vault('demo')).open
  const endMs = systemClock.elapsed() + healedWithinMs
  const isHealed = ({ committee, healing }: VaultState) =>
    healing?.without.length === 0 && !committee.servers.some((peer) => lost.includes(client.nameOf(peer)))
  while (!isHealed(await log.sync())) {
    if (systemClock.elapsed() > endMs)
      throw new StrewError(
        `${lost.join(' and ')} were not replaced. Run the demo again when this machine is less busy.`,
      )
    await sleep(systemClock, pollMs, signal)
  }
  const changes = present(log.state.healing).changes.filter(({ cause }) => cause === 'seats')
  for (const change of changes)
    say(
      ...describeHealed(client.session.directory, change)
        .split('; ')
        .map((line) => `   ${line}`),
    )
  return changes.flatMap(({ joined }) => joined.map((peer) => client.nameOf(peer)))
}

async function demo(given: string | undefined, options: { json?: boolean }, signal: AbortSignal): Promise<void> {
  const say: Say = options.json ? () => {} : print
  const own = given === undefined ? undefined : await findFile(given)
  await using devnet = new ThrowAwayDevnet({
    onEvent(event) {
      if (event.kind === 'accepted')
        say(`   ${event.name.padEnd(9)}  quote accepted by ${event.by}, in state ${event.state}`)
    },
  })
  say('1. Starting a throw-away network: 8 storage peers, 7 key servers and an auditor, each with a software TPM.')
  const { peers } = await devnet.up({ keyservers: 7, settings: [`repair.grace=${graceSeconds}s`] })
  const home = join(devnet.folder, 'client')
  const file = own ?? join(devnet.folder, 'sample.bin')
  if (!own) await writeFile(file, randomBytes(sampleBytes))
  await initClient(await devnet.invite(), { home })

  say(
    '',
    `2. Storing ${own ?? `${formatSize(sampleBytes)} of random bytes`} at 4 of 8, with its key on 3 of 5 key servers. 2 are spare.`,
  )
  const { stored, seated } = await store(home, file, say, signal)

  // The holders of the plain blocks go, so that every byte has to be decoded from the peers' own combinations.
  const rowOf = (peerId: string | null) => stored.segments[0]?.pieces.find(({ peer }) => peer === peerId)?.row ?? 0
  const storage = peers
    .filter(({ roles }) => roles.includes('storage'))
    .sort((a, b) => rowOf(a.peerId) - rowOf(b.peerId))
  const [tampered = '', ...lost] = storage.slice(0, 4).map(({ name }) => name)
  say('', `3. Tampering with ${tampered}: an unapproved measurement goes into its TPM.`)
  const reason = await tamper(devnet, home, tampered, say)

  const [replaced, lostLater] = [seated.slice(0, 2), seated.slice(2, 4)]
  const stopped = [...lost, ...replaced]
  say(
    '',
    `4. Cutting the power to ${stopped.join(', ')}.`,
    "   4 of the 8 storage peers and 2 of the vault's 5 key servers are now out.",
  )
  await Promise.all(stopped.map((name) => devnet.stop(name)))

  say(
    '',
    `5. Waiting for the other key servers to replace those two by themselves. Here repair.grace is ${graceSeconds}s.`,
  )
  const successors = await watchHealing(home, replaced, say, signal)

  say('', `6. Cutting the power to ${lostLater.join(', ')} too. The key now needs both newcomers.`)
  await Promise.all(lostLater.map((name) => devnet.stop(name)))
  stopped.push(...lostLater)

  say('', '7. Getting the file back, with a client that has no key in memory.')
  await using client = await openClient({ home })
  const vault = await client.vault('demo')
  const [original, retrieved] = await Promise.all([
    sha256Of(createReadStream(file)),
    sha256Of(vault.read(stored.path, { signal })),
  ])
  say(`   SHA-256 stored     ${original}`, `   SHA-256 retrieved  ${retrieved}`)
  if (original !== retrieved) throw new DamagedError('the file that came back differs from the one on disk')

  const strew = process.env.npm_lifecycle_event === 'start' ? 'npx strew' : 'strew'
  report(options, { ...stored, tampered, reason, stopped, replaced, successors, sha256: retrieved }, () => [
    '   They match.',
    '',
    'That network is now being removed. To keep one and use it by hand:',
    ...[
      'devnet up',
      'devnet invite > invitation.txt',
      'init invitation.txt',
      'vault create photos',
      'put FILE photos:',
      'ls photos:',
      'get photos: restored',
      'devnet down',
    ].map((command) => `   ${strew} ${command}`),
  ])
}

export function register(program: Command): void {
  program
    .command('demo')
    .description('store a file on a throw-away network, break half of the network, and get the file back')
    .argument('[file]', 'your own file (default: 8 MiB of random bytes)')
    .option('--json', 'print JSON')
    .action((file: string | undefined, options: { json?: boolean }) =>
      interruptibly((signal) => demo(file, options, signal)),
    )
}
