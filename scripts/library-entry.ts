import { writeFileSync } from 'node:fs'
import { join } from 'node:path'

/**
 * Writes what `import 'strew'` loads. An old Node fails on a static import of the bundle before any code can say why,
 * and a top-level await would break `require('strew')`. So this checks the version, and then requires the bundle.
 */
export function writeLibraryEntry(dist: string, exports: readonly string[]): void {
  const text = `import { createRequire } from 'node:module'
import { checkNodeForLibrary } from '../bin/runtime.js'

checkNodeForLibrary()
export const { ${exports.join(', ')} } = createRequire(import.meta.url)('./owner-client/index.js')
`
  writeFileSync(join(dist, 'library.js'), text)
}

/** The declarations use Node's own types and disposables, which a consumer's settings need not include. */
export function writeLibraryTypes(dist: string): void {
  const text = `/// <reference types="node" />
/// <reference lib="esnext" />
export * from './owner-client/index.js'
`
  writeFileSync(join(dist, 'types/library.d.ts'), text)
}
