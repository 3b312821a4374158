import { execFile } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { mkdir, mkdtemp, readdir, rename, rm, stat, writeFile } from 'node:fs/promises'
import { machine } from 'node:os'
import { delimiter, join } from 'node:path'
import { messageOf, StrewError, systemCodeOf } from '../../../crypto/errors.ts'
import { userCacheFolder } from '../../user-folders.ts'

export type Component = 'tss' | 'swtpm' | 'tools' | 'baselines'

/** In the order in which they load: each needs only those before it. */
export const tssLibraries = [
  'libtss2-mu.so.0',
  'libtss2-rc.so.0',
  'libtss2-sys.so.1',
  'libtss2-esys.so.0',
  'libtss2-tcti-device.so.0',
  'libtss2-tcti-swtpm.so.0',
  'libtss2-tctildr.so.0',
]

// A pattern, because releases differ: libtss2-rc0 in one is libtss2-rc0t64 in the next.
const tssPackages = '^libtss2-(esys|rc|tctildr|tcti-device|tcti-swtpm)[-.0-9]+(t64)?$'

const components: Record<Component, { title: string; programs: string[]; packages: string[] }> = {
  tss: { title: 'tpm2-tss', programs: [], packages: [] },
  swtpm: { title: 'swtpm and tpm2-tss', programs: ['swtpm'], packages: ['swtpm'] },
  tools: { title: 'tpm2-tools', programs: ['tpm2_checkquote'], packages: ['tpm2-tools'] },
  baselines: {
    title: "the benchmark's baselines",
    programs: ['restic', 'rclone'],
    packages: ['restic', 'rclone', 'libisal2'],
  },
}

const stepTimeoutMs = 300_000
const abandonedAfterMs = 3_600_000
const scratchPrefix = 'unpacking-'

/** Where a component's files are, on the system or in the cache. */
export interface Provided {
  program(name: string): string | undefined
  library(name: string): string | undefined
  /** The environment in which its programs find their libraries. */
  env: NodeJS.ProcessEnv
}

function cacheFolder(): string {
  const release = existsSync('/etc/os-release') ? readFileSync('/etc/os-release', 'utf8') : ''
  const field = (name: string) => new RegExp(`^${name}="?([\\w.-]+)`, 'm').exec(release)?.[1] ?? 'unknown'
  // A home folder may be shared by machines whose packages do not fit each other.
  const system = `${field('ID')}-${field('VERSION_ID')}-${machine()}`
  return userCacheFolder('strew', system)
}

export const unpackedFolder = (name: string) => join(cacheFolder(), name)

const listed = (variable: string) => (process.env[variable] ?? '').split(delimiter).filter(Boolean)
const findIn = (folders: string[], name: string) => folders.map((folder) => join(folder, name)).find(existsSync)

function libraryFolders(root: string): string[] {
  const triplet = `${machine()}-linux-gnu`
  const folders = [`usr/lib/${triplet}`, `usr/lib/${triplet}/swtpm`, `lib/${triplet}`, 'usr/lib64', 'usr/lib']
  return [...folders, 'usr/local/lib'].map((folder) => join(root, folder)).filter(existsSync)
}

/** The component, if the system has it or the system and one unpacked folder have it between them. */
export function locate(component: Component): Provided | undefined {
  for (const root of [undefined, ...Object.keys(components).map(unpackedFolder)]) {
    const unpacked = root ? libraryFolders(root) : []
    const libraries = [...listed('LD_LIBRARY_PATH'), ...libraryFolders('/'), ...unpacked]
    const programs = [...listed('PATH'), ...(root ? [join(root, 'usr/bin')] : [])]
    const provided: Provided = {
      program: (name) => findIn(programs, name),
      library: (name) => findIn(libraries, name),
      env: { ...process.env, LD_LIBRARY_PATH: [...listed('LD_LIBRARY_PATH'), ...unpacked].join(delimiter) },
    }
    if (tssLibraries.every(provided.library) && components[component].programs.every(provided.program)) return provided
  }
  return undefined
}

function run(program: string, args: string[], cwd: string): Promise<string> {
  const options = { cwd, env: { ...process.env, LC_ALL: 'C' }, timeout: stepTimeoutMs }
  return new Promise((resolve, reject) => {
    execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) return resolve(stdout)
      reject(new Error(`${program} failed: ${stderr.trim().split('\n').at(-1) || error.message}`))
    })
  })
}

/** The packages that a simulated `apt-get install` would add, less those that only a system-wide install needs. */
export function missingPackages(simulation: string): string[] {
  // An upgrade shows the installed version in square brackets before the round ones, and so does not match.
  return [...simulation.matchAll(/^Inst ((?:lib|swtpm|tpm2-tools|restic|rclone)\S*) \(/gm)].flatMap(
    ([, name]) => name ?? [],
  )
}

/** Picks the packages to fetch from the output of a simulated `apt-get install`. */
type Choose = (simulation: string) => string[]

/** Downloads with the system's sources and keys, but with lists of our own: the system's may be empty or stale. */
async function download(packages: string[], choose: Choose, scratch: string): Promise<string[]> {
  for (const folder of ['lists/partial', 'archives/partial']) await mkdir(join(scratch, folder), { recursive: true })
  // The hooks of an update write to the system's caches.
  const hooks = ['Pre-Invoke', 'Post-Invoke', 'Post-Invoke-Success'].map((hook) => `#clear APT::Update::${hook};\n`)
  await writeFile(join(scratch, 'apt.conf'), hooks.join(''))
  const settings = [
    `Dir::State::Lists=${join(scratch, 'lists')}`,
    `Dir::Cache=${scratch}`,
    `Dir::Log=${scratch}`,
    'Dir::Cache::pkgcache=pkgcache.bin',
    'Acquire::Languages=none',
    'Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false',
    'Debug::NoLocking=true',
  ]
  const apt = (...args: string[]) =>
    run('apt-get', ['-q', '-c', 'apt.conf', ...settings.flatMap((setting) => ['-o', setting]), ...args], scratch)
  // One broken source fails the update, though the others may have all that is needed.
  const updateError = await apt('update').then(
    () => undefined,
    (error: unknown) => error,
  )
  const simulation = await apt('install', '--simulate', '--no-install-recommends', ...packages).catch((error) => {
    throw updateError ?? new Error(`${messageOf(error)}. Is the network up?`)
  })
  await apt('download', ...choose(simulation))
  return (await readdir(scratch)).filter((name) => name.endsWith('.deb'))
}

async function removeAbandoned(cache: string): Promise<void> {
  for (const name of (await readdir(cache)).filter((name) => name.startsWith(scratchPrefix))) {
    const found = await stat(join(cache, name)).catch(() => undefined)
    if (found && Date.now() - found.mtimeMs > abandonedAfterMs)
      await rm(join(cache, name), { recursive: true, force: true })
  }
}

/** Each process works in a folder of its own and renames the result into place, so none ever sees half of it. */
export async function unpackPackages(name: string, packages: string[], choose: Choose): Promise<void> {
  const cache = cacheFolder()
  await mkdir(cache, { recursive: true, mode: 0o700 })
  await removeAbandoned(cache)
  const scratch = await mkdtemp(join(cache, scratchPrefix))
  try {
    for (const file of await download(packages, choose, scratch)) {
      await run('dpkg', ['-x', file, 'root'], scratch)
    }
    await rename(join(scratch, 'root'), unpackedFolder(name)).catch((error: unknown) => {
      if (!['ENOTEMPTY', 'EEXIST'].includes(systemCodeOf(error) ?? '')) throw error
    })
  } finally {
    await rm(scratch, { recursive: true, force: true })
  }
}

function cannotProvide(component: Component, cause: string): StrewError {
  const { title, packages } = components[component]
  const names = (tss: string) => [...packages, tss].join(' ')
  return new StrewError(
    [
      `cannot find ${title}: ${cause}`,
      'Install with one of these, and try again:',
      `  Debian, Ubuntu  apt-get install ${names('libtss2-dev')}`,
      `  Fedora, RHEL    dnf install ${names('tpm2-tss')}`,
      `  Arch            pacman -S ${names('tpm2-tss')}`,
    ].join('\n'),
  )
}

async function install(component: Component): Promise<Provided> {
  if (process.platform !== 'linux') {
    throw new StrewError('peers need Linux for their TPM. Use a Linux machine, VM or container; clients run anywhere.')
  }
  if (!['apt-get', 'dpkg'].every((name) => findIn(listed('PATH'), name))) {
    throw cannotProvide(component, 'this system has no apt-get to fetch packages with')
  }
  const packages = [tssPackages, ...components[component].packages]
  await unpackPackages(component, packages, missingPackages).catch((error: unknown) => {
    throw cannotProvide(component, messageOf(error))
  })
  const provided = locate(component)
  if (!provided) throw cannotProvide(component, `${unpackedFolder(component)} is incomplete. Remove it.`)
  return provided
}

let installs: Promise<unknown> = Promise.resolve()

/** Finds a component on the system, or else unpacks what the system lacks of it into the cache. It needs no root. */
export function provide(component: Component): Promise<Provided> {
  const provided = installs.then(() => locate(component) ?? install(component))
  installs = provided.catch(() => undefined)
  return provided
}
