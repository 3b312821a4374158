import { existsSync } from 'node:fs'
import { join } from 'node:path'

const root = process.env.STREW_VECTORS ?? join(import.meta.dirname, '../../../shared/vectors')

/** A folder of public test data, and the `skip` option for the tests that need it. */
export function vectors(name) {
  const path = join(root, name)
  return { path, skip: existsSync(path) ? false : `no test vectors at ../shared/vectors/${name}` }
}
