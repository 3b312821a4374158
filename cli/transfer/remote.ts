import { NotFoundError } from '../../crypto/errors.ts'
import type { Vault } from '../../owner-client/index.ts'

/** What the paths in a folder start with. At the top of a vault that is nothing. */
export const asFolder = (path: string) => (path === '' || path.endsWith('/') ? path : `${path}/`)

export async function holdsFile(vault: Vault, path: string, options: { version?: number | undefined } = {}) {
  try {
    return path !== '' && (await vault.stat(path, options)).kind !== 'folder'
  } catch (error) {
    if (error instanceof NotFoundError) return false
    throw error
  }
}

export async function holdsFolder(vault: Vault, path: string): Promise<boolean> {
  for await (const _ of vault.list({ prefix: asFolder(path) })) return true
  return false
}
