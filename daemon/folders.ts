import { statSync } from 'node:fs'
import { resolve } from 'node:path'
import { DeniedError } from '../crypto/errors.ts'
import { userDataFolder } from '../platform/user-folders.ts'

export const nodeFolder = (option?: string) => resolve(option || process.env.STREW_NODE || '/var/lib/strew')

/** For a command that writes there. Root would leave files that the daemon cannot open, and follow its links. */
export function ownNodeFolder(option?: string): string {
  const folder = nodeFolder(option)
  const owner = process.geteuid?.() === 0 && statSync(folder, { throwIfNoEntry: false })?.uid
  if (!owner) return folder
  throw new DeniedError(`${folder} belongs to user ${owner}. Run this as that user: sudo -u '#${owner}' strew node …`)
}

export const authorityFolder = (option?: string) =>
  resolve(option || process.env.STREW_AUTHORITY || userDataFolder('strew-authority'))

export const devnetFolder = () => resolve(process.env.STREW_DEVNET || userDataFolder('strew-devnet'))
