import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { mkdirSync, mkdtempSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as pause } from 'node:timers/promises'
import { concat } from 'uint8arrays/concat'
import { toString as toText } from 'uint8arrays/to-string'
import { ThrowAwayDevnet } from '../../simulations/devnet/devnet.ts'

export const strewScript = join(import.meta.dirname, '../../bin/strew.js')

/** None of the caller's own Strew settings, so that no test can reach a real home or network. */
const cleanEnvironment = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('STREW_')))

/**
 * Starts the bundled `strew`. `done` gives `{ code, signal, stdout, stderr, bytes }`, with standard output as text and
 * as bytes. Options: `env`, `cwd`, `input`, `script` for another installation, `wrapper` for a command to run it under.
 */
export function spawnStrew(args, { env = {}, cwd = undefined, input = '', script = strewScript, wrapper = [] } = {}) {
  const [command, ...rest] = [...wrapper, process.execPath, script, ...args.map(String)]
  const child = spawn(command, rest, { env: { ...cleanEnvironment, ...env }, cwd })
  const [out, err] = [[], []]
  child.stdout.on('data', (buffer) => out.push(buffer))
  child.stderr.on('data', (buffer) => err.push(buffer))
  child.stdin.on('error', () => child.stdin.destroy()).end(input)
  const stderr = () => toText(concat(err))
  const done = once(child, 'close').then(([code, signal]) => {
    const bytes = Buffer.concat(out)
    return { code, signal, bytes, stdout: bytes.toString(), stderr: stderr() }
  })
  return { child, done, stderr }
}

/** Runs `strew` with fixed options. `ok` and `json` fail the test unless it exits with 0. */
export function strewWith(fixed) {
  const start = (args, options = {}) =>
    spawnStrew(args, { ...fixed, ...options, env: { ...fixed.env, ...options.env } })
  const run = (args, options = {}) => start(args, options).done
  const ok = async (args, options = {}) => {
    const result = await run(args, options)
    assert.equal(result.code, 0, `strew ${args.join(' ')} ended with ${result.code}:\n${result.stderr}`)
    return result
  }
  const json = async (args, options = {}) => JSON.parse((await ok([...args, '--json'], options)).stdout)
  return { start, run, ok, json }
}

/** Tries `check` until it stops throwing, and returns its result. After the limit, its last error fails the test. */
export async function eventually(check, limitMs = 60_000) {
  for (const deadline = performance.now() + limitMs; ; await pause(100)) {
    try {
      return await check()
    } catch (error) {
      if (performance.now() > deadline) throw error
    }
  }
}

/** A throw-away network that is gone after `close()`, or when the test's process ends in any way. */
export class TestNetwork extends ThrowAwayDevnet {
  /** Runs `strew devnet …` and `strew authority …` on this network. */
  operator = strewWith({
    env: {
      STREW_DEVNET: this.folder,
      STREW_HOME: join(this.folder, 'operator'),
      STREW_AUTHORITY: join(this.folder, 'authority'),
      STREW_AUTHORITY_PASSPHRASE_FILE: join(this.folder, 'passphrase'),
    },
  })

  /** A new empty folder that goes when the network does. */
  scratch() {
    return mkdtempSync(join(this.folder, 'scratch-'))
  }

  /** The peer with this name or peer ID, as `devnet status` lists it. */
  peer(name) {
    return this.status().peers.find((peer) => peer.name === name || peer.peerId === name)
  }

  /** Someone with an empty `home`, a working folder `cwd` and an unused `invitation` file, who has not run `init`. */
  async newcomer(terms = {}) {
    const folder = this.scratch()
    const [home, cwd, invitation] = ['home', 'work', 'invitation.txt'].map((name) => join(folder, name))
    mkdirSync(cwd)
    writeFileSync(invitation, await this.invite(terms))
    return { home, cwd, invitation, ...strewWith({ cwd, env: { STREW_HOME: home, STREW_DEVNET: this.folder } }) }
  }

  /** A newcomer who has run `strew init`, with the `user`, `device` and `recoveryCode` that it printed. */
  async user(terms = {}) {
    const newcomer = await this.newcomer(terms)
    return { ...newcomer, ...(await newcomer.json(['init', newcomer.invitation])) }
  }

  close() {
    return this[Symbol.asyncDispose]()
  }
}

/** `shape` is as for `Devnet.up`: `{ storage, keyservers, auditors, zones, capacityBytes, settings }`. */
export async function startDevnet(shape = {}, options = {}) {
  const network = new TestNetwork(options)
  try {
    await network.up(shape)
  } catch (error) {
    await network.close()
    throw error
  }
  return network
}
