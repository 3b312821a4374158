import { spawn } from 'node:child_process'
import { existsSync } from 'node:fs'
import { mkdir, open, readFile, readlink, realpath, rm } from 'node:fs/promises'
import { join, resolve } from 'node:path'
import { present, systemCodeOf, UnavailableError } from '../../../crypto/errors.ts'
import { sleep, systemClock } from '../../clock.ts'
import { provide } from './packages.ts'

const waitLimitMs = 30_000
const pollMs = 5
const setpriv = '/usr/bin/setpriv'

// Every path is relative to the state folder, so that its length and its commas never reach swtpm's options.
const swtpmArguments = [
  ...['socket', '--tpm2', '--tpmstate', 'dir=.,mode=0600', '--pid', 'file=pid'],
  ...['--server', 'type=unixio,path=socket,mode=0600', '--ctrl', 'type=unixio,path=socket.ctrl,mode=0600'],
  ...['--flags', 'not-need-init,startup-clear'],
]

export interface SoftwareTpm {
  tcti: string
  pid: number
  stop(): Promise<void>
}

export function softwareTcti(folder: string): string {
  return `swtpm:path=${resolve(folder, 'socket')}`
}

const textOf = (path: string) => readFile(path, 'utf8').catch(() => '')

/** The process that serves this folder, if one does. A process ID alone may have been reused since. */
export async function softwareTpmPid(folder: string): Promise<number | undefined> {
  const pid = Number(await textOf(join(folder, 'pid')))
  const workingFolder = await readlink(`/proc/${pid}/cwd`).catch(() => undefined)
  const ours = workingFolder !== undefined && workingFolder === (await realpath(folder))
  return ours && (await textOf(`/proc/${pid}/comm`)).startsWith('swtpm') ? pid : undefined
}

async function waitUntil(done: () => Promise<boolean>, failure: string): Promise<void> {
  const deadline = systemClock.elapsed() + waitLimitMs
  while (!(await done())) {
    if (systemClock.elapsed() > deadline) throw new UnavailableError(`${failure} in ${waitLimitMs / 1000} s`)
    await sleep(systemClock, pollMs)
  }
}

/** Cuts the TPM's power, as a real power cut would: with no orderly shutdown. Its state stays in the folder. */
export async function stopSoftwareTpm(folder: string): Promise<void> {
  const pid = await softwareTpmPid(folder)
  if (pid !== undefined) {
    try {
      process.kill(pid, 'SIGKILL')
    } catch (error) {
      if (systemCodeOf(error) !== 'ESRCH') throw error
    }
    // Its lock on the state is released only by the time that it is a zombie.
    const gone = async () => !/\) [^ZX] /.test(await textOf(`/proc/${pid}/stat`))
    await waitUntil(gone, `the software TPM in ${folder} did not stop`)
  }
  for (const name of ['pid', 'socket', 'socket.ctrl']) await rm(join(folder, name), { force: true })
}

/** Boots the TPM whose state is in `folder`, or a new one. Unless it is detached, it ends when this process does. */
export async function startSoftwareTpm(folder: string, { detached = false } = {}): Promise<SoftwareTpm> {
  const { program, env } = await provide('swtpm')
  await mkdir(folder, { recursive: true, mode: 0o700 })
  await stopSoftwareTpm(folder)
  const swtpm = present(program('swtpm'))
  // The kernel then ends it even when this process is killed outright.
  const [command, ...before] = detached || !existsSync(setpriv) ? [swtpm] : [setpriv, '--pdeathsig', 'KILL', swtpm]
  await using log = await open(join(folder, 'log'), 'w', 0o600)
  const child = spawn(command, [...before, ...swtpmArguments], {
    cwd: folder,
    env,
    detached,
    stdio: ['ignore', log.fd, log.fd],
  })
  let ending: string | undefined
  child.once('error', (error) => (ending = error.message))
  child.once('exit', (code, signal) => (ending = `it ended with ${signal ?? code}`))
  child.unref()
  try {
    // swtpm writes its process ID once both sockets listen.
    const settled = async () => ending !== undefined || (await softwareTpmPid(folder)) !== undefined
    await waitUntil(settled, `the software TPM in ${folder} did not start`)
  } catch (error) {
    child.kill('SIGKILL')
    throw error
  }
  if (ending !== undefined) {
    const reason = (await textOf(join(folder, 'log'))).trim() || ending
    throw new UnavailableError(`the software TPM in ${folder} did not start: ${reason}`)
  }
  const stop = async () => {
    await stopSoftwareTpm(folder)
    // Its folder may have been removed, and its process ID with it.
    child.kill('SIGKILL')
  }
  return { tcti: softwareTcti(folder), pid: present(child.pid), stop }
}
