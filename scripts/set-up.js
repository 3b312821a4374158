// Installs what is missing and builds what is stale. Runs on the host's Node, with nothing installed yet.
import { spawnSync } from 'node:child_process'
import { cpSync, existsSync, lstatSync, readdirSync, rmSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { findNode24, node24 } from '../bin/runtime.js'

const root = join(import.meta.dirname, '..')

function run(command, args, env = process.env) {
  // Standard output belongs to the command that follows, such as `npm pack --json`.
  const { status } = spawnSync(command, args, { cwd: root, env, stdio: ['ignore', 2, 2] })
  if (status !== 0) process.exit(status ?? 1)
}

function needsInstall() {
  if (!findNode24()) return true
  if (!['esbuild', 'assemblyscript', 'libp2p'].every((name) => existsSync(join(root, 'node_modules', name))))
    return true
  // While npm itself runs `prepare`, its record of the installed tree may not be written yet.
  if (process.env.npm_lifecycle_event === 'prepare') return false
  const modified = (path) => statSync(join(root, path), { throwIfNoEntry: false })?.mtimeMs ?? 0
  return modified('package-lock.json') > modified('node_modules/.package-lock.json')
}

/**
 * To install a git URL globally, npm prepares a temporary clone. By a bug it first links that clone into the global
 * folder, over the dependencies that it has unpacked there, and then deletes the clone. This puts a real folder back.
 */
function mendGlobalInstall() {
  const { npm_config_global: isGlobal, npm_config_global_prefix: prefix } = process.env
  if (isGlobal !== 'true' || !prefix || !/[\\/]_cacache[\\/]tmp[\\/]git-clone/.test(root)) return
  const installed = join(prefix, 'lib', 'node_modules', 'strew')
  if (lstatSync(installed, { throwIfNoEntry: false })?.isSymbolicLink()) rmSync(installed)
  const needed = readdirSync(join(root, 'node_modules')).filter((name) =>
    /^(koffi|@koromix|zod|node-(linux|darwin|bin)-.*)$/.test(name),
  )
  for (const name of needed)
    cpSync(join(root, 'node_modules', name), join(installed, 'node_modules', name), { recursive: true })
}

// npm passes over an optional package whose download fails, and Node 24 is one.
for (let tries = 0; tries < 3 && (tries === 0 ? needsInstall() : !findNode24()); tries++) {
  // A global install from a git URL runs `prepare` with none of the dependencies, and with settings that would send
  // this install to the global folder too.
  const inherited = /^npm_config_(global|prefix|location|omit|include|dry_run|force)$/i
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !inherited.test(name)))
  console.error('Installing the dependencies, and Node 24 beside them.')
  // npm would warn of each library that needs a newer Node than the host's, though none of them runs on that one.
  const quiet = ['--no-audit', '--no-fund', '--loglevel=error']
  run('npm', ['ci', '--include=dev', '--include=optional', '--ignore-scripts', '--prefer-offline', ...quiet], env)
}
run(node24(), [join(root, 'scripts', 'build.ts'), ...process.argv.slice(2)])
mendGlobalInstall()
