import numpy as np, time
from functools import partial
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model import waveform
from rx_pipeline.stages import site, state, demod, ep, bpvi, omp, locate, search, fit
class R:
    def __init__(s, sc):
        g=Geometry(sc); s.d=demod.make_demod(g); s.site=site.make_site(g,s.d.noise_dimensions); s.f=state.make_frame(s.site,waveform.pilot_matrix(sc))
        s.ep=ep.make_ep(s.f); s.ref=sc.receiver.refine
        s.b,s.de=(bpvi.make_bpvi(s.site,s.ref),bpvi.estimate_delays) if sc.receiver.delays=='bpvi' else (omp.make_omp(s.site,16,1000),omp.estimate_delays)
        s.l=locate.make_locator(s.f,search.make_grid(g,s.site),s.ref,sc.receiver.delays=='omp'); s.j=fit.make_fit(s.site,s.f.least_squares,len(sc.users)); s.K=len(sc.users)
    def process(s,x):
        s.d.samples[:]=x; f=s.f; T=np.zeros(5); c=time.perf_counter
        t=c(); demod.demodulate(s.d,f); t1=c(); ep.first_message(s.ep,f); t2=c(); T[0]=t1-t; T[1]=t2-t1
        for p in range(20):
            t=c(); s.de(s.b,f,0,s.K); t1=c(); (locate.locate if s.ref else locate.locate_by_delays)(s.l,f,0,s.K); t2=c()
            done = not s.ep.coupled or s.ref and locate.refine_together(s.j,f); t3=c()
            T[2:]+=t1-t,t2-t1,t3-t2
            if done or not ep.next_message(s.ep,f): break
        return p+1,T*1e6
