import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { DamagedError, present } from '../../../crypto/errors.ts'
import { seededRandom } from '../../../crypto/random.ts'
import { provide } from '../../../platform/tpm/software/packages.ts'
import { run, startServer } from '../processes.ts'
import { median, medianOf, megabytes, result, time } from '../results.ts'
import { bytesUnder, type Case, Rig } from '../rig.ts'

const fileCount = 10_000
const fileBytes = 4096
const names = Array.from({ length: fileCount }, (_, i) => `folder-${i % 100}/file-${i}`)

function writeFiles(root: string): void {
  const random = seededRandom('small files')
  for (const name of names) {
    mkdirSync(dirname(join(root, name)), { recursive: true })
    writeFileSync(join(root, name), random(fileBytes))
  }
}

function checkAndRemove(copy: string, original: string): void {
  const wrong = names.find((name) => !readFileSync(join(copy, name)).equals(readFileSync(join(original, name))))
  if (wrong) throw new DamagedError(`${wrong} came back wrong`)
  rmSync(copy, { recursive: true })
}

/** Debian's restic, writing to `rclone serve restic` on loopback. */
async function resticRound(rig: Rig, source: string, round: number) {
  const tools = await provide('baselines')
  const [restic, rclone] = [present(tools.program('restic')), present(tools.program('rclone'))]
  const serve = [
    rclone,
    'serve',
    'restic',
    '--config',
    '/dev/null',
    '--addr',
    '127.0.0.1:0',
    rig.path(`restic-${round}`),
  ]
  using server = await startServer(serve, /http:\/\/127\.0\.0\.1:\d+\//)
  const env = {
    RESTIC_REPOSITORY: `rest:${server.address}`,
    RESTIC_PASSWORD: 'bench',
    RESTIC_CACHE_DIR: rig.path('restic-cache'),
  }
  await run([restic, 'init'], { env })
  const backup = await run([restic, 'backup', '.'], { env, cwd: source })
  const restore = await run([restic, 'restore', 'latest', '--target', rig.path('restored')], { env })
  checkAndRemove(rig.path('restored'), source)
  return { backup: backup.seconds, restore: restore.seconds }
}

export const smallFiles: Case = async function* ({ runs }) {
  await using rig = await Rig.start()
  const source = rig.path('small')
  writeFiles(source)
  const rounds: Record<'put' | 'putCpu' | 'get' | 'getCpu' | 'backup' | 'restore', number>[] = []
  for (let round = 0; round < runs; round++) {
    await using vault = await rig.vault()
    const put = await rig.strew(['put', source, `${vault.name}:`])
    const get = await rig.strew(['get', `${vault.name}:`, rig.path('restored')])
    checkAndRemove(rig.path('restored'), source)
    rounds.push({
      put: put.seconds,
      putCpu: put.cpuSeconds,
      get: get.seconds,
      getCpu: get.cpuSeconds,
      ...(await resticRound(rig, source, round)),
    })
  }
  const against = (name: string, key: 'backup' | 'restore', cpu: 'putCpu' | 'getCpu') => ({
    baseline: time(name, medianOf(rounds, key)),
    target: { atMost: 1 },
    cpuSeconds: medianOf(rounds, cpu),
  })
  yield result(time('put 10,000 files of 4 KiB', medianOf(rounds, 'put')), against('restic backup', 'backup', 'putCpu'))
  yield result(
    time('get 10,000 files of 4 KiB', medianOf(rounds, 'get')),
    against('restic restore', 'restore', 'getCpu'),
  )

  // A clean stop folds each write-ahead log into its database, so that only lasting growth is counted.
  const { name } = await rig.vault()
  const folders = rig.peers.map(({ dir }) => dir)
  const settledBytes = async () => {
    await rig.devnet.down()
    const bytes = bytesUnder(folders)
    await rig.devnet.up()
    return bytes
  }
  const before = await settledBytes()
  await rig.strew(['put', source, `${name}:`])
  const disk = megabytes("all peers' disk for those files", (await settledBytes()) - before)
  yield result(disk, { baseline: megabytes('the files', fileCount * fileBytes), target: { atMost: 2.3 } })
}

export const coldStart: Case = async function* ({ runs }) {
  await using rig = await Rig.start()
  const [{ name }, sample] = [await rig.vault(), await rig.sample(fileBytes)]
  await rig.strew(['put', sample.path, `${name}:a`])
  const [gets, bare] = [[], []] as [Awaited<ReturnType<Rig['get']>>[], number[]]
  for (let i = 0; i < 3 * runs; i++) {
    gets.push(await rig.get(`${name}:a`, sample))
    bare.push((await run([process.execPath, '-e', '0'])).seconds)
  }
  yield result(time('cold get of 4 KiB', medianOf(gets, 'seconds')), {
    baseline: time('node -e 0', median(bare)),
    target: { atMost: 25 },
    cpuSeconds: medianOf(gets, 'cpuSeconds'),
  })
}
