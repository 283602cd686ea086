const STAND_IN = new URL('lmdb.js', import.meta.url).href

/** Gives the server an LMDB that does not sync, for which it has no setting. */
export function resolve(specifier, context, next) {
  return next(specifier === 'lmdb' && context.parentURL !== STAND_IN ? STAND_IN : specifier, context)
}
