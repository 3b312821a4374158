import { execFileSync, spawnSync } from 'node:child_process'
import { existsSync, lstatSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs'
import { tmpdir, userInfo } from 'node:os'
import { join } from 'node:path'

export const lastReleaseCommit = 'f1beb889e04779066ae73f310bb67a2fca40c2c3'

const root = join(import.meta.dirname, '../..')

/** False in a shallow clone, and in a copy of the source without its history. */
export function hasLastRelease(): boolean {
  return spawnSync('git', ['cat-file', '-e', `${lastReleaseCommit}^{commit}`], { cwd: root }).status === 0
}

/** Code is run from here, so it must not be a folder that another user has prepared. */
function ownCache(): string {
  const { uid } = userInfo()
  const folder = join(tmpdir(), `strew-releases-${uid}`)
  mkdirSync(folder, { recursive: true, mode: 0o700 })
  const stats = lstatSync(folder)
  if (!stats.isDirectory() || stats.uid !== uid) throw new Error(`${folder} is not this user's folder. Remove it.`)
  return folder
}

/** Builds the last release with its own lockfile and scripts, unless that was done before. Returns its folder. */
export function installLastRelease(): string {
  const cache = ownCache()
  const folder = join(cache, lastReleaseCommit)
  const script = join(folder, 'bin/strew.js')
  if (existsSync(script)) return folder

  // It gets its name only when it is whole, so a build that was cut short is never taken for one.
  const building = mkdtempSync(join(cache, 'building-'))
  // The settings of the npm that runs this test name this project's folder.
  const ofThisProject = /^npm_(package_|lifecycle_|config_local_prefix$)/i
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !ofThisProject.test(name)))
  try {
    const archive = join(building, 'source.tar')
    execFileSync('git', ['archive', '--output', archive, lastReleaseCommit], { cwd: root })
    execFileSync('tar', ['-xf', archive], { cwd: building })
    execFileSync('npm', ['run', 'build'], { cwd: building, env, stdio: 'pipe' })
    renameSync(building, folder)
  } catch (error) {
    // Another run may have finished first.
    if (!existsSync(script)) throw error
  } finally {
    rmSync(building, { recursive: true, force: true })
  }
  return folder
}
