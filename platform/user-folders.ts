import { homedir } from 'node:os'
import { isAbsolute, join } from 'node:path'

/** The XDG Base Directory Specification has a relative path ignored, like an empty one. */
function baseFolder(variable: string, fallback: string): string {
  const configured = process.env[variable] ?? ''
  return isAbsolute(configured) ? configured : join(homedir(), fallback)
}

export const userDataFolder = (...path: string[]) => join(baseFolder('XDG_DATA_HOME', '.local/share'), ...path)
export const userCacheFolder = (...path: string[]) => join(baseFolder('XDG_CACHE_HOME', '.cache'), ...path)
